export { defineApp } from "./core/application.js";
export { type Replica, type ReplicaOptions, startReplica } from "./replica/replica.js";

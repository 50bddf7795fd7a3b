export { defineApp } from "./core/application.js";

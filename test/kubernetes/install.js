// Kubernetes' own programs.
import { join } from "node:path";
import { fromConda } from "../support/conda.js";

const VERSION = "1.34.3";
const PACKAGES = ["etcd=3.4", `kubernetes-server=${VERSION}`, `kubernetes-client=${VERSION}`];

export const install = () => fromConda(`kubernetes-${VERSION}`, PACKAGES);
export const pathOf = (program) => join(install(), program);

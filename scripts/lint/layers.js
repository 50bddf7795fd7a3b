// The architecture as a table: what each part of src/ may import besides itself and formats/.
// A name that ends in "/" is a folder, and any other is one module. A file belongs to the longest
// name that fits it. docs/architecture.md explains the parts.

const RULE_TYPES = ["core/application", "core/events"];
const PORTS = ["core/ports", "core/snapshot-store", "core/config", ...RULE_TYPES];
/** What every part of the core stands on. */
const BASE = ["core/env", "core/progress", "core/chain", "core/rules/", "core/timing/", ...PORTS];
/** Outside consensus/, an instance is known only by this interface. */
const INSTANCE = "core/consensus/instance";
const CONSENSUS = [
  ...BASE,
  INSTANCE,
  "core/sync/",
  "core/certificates/",
  "crypto/contract",
  "trusted/contract",
];
const HOST_BASE = ["trusted/", "crypto/", "files/", "net/", ...PORTS];

const CORE = {
  "core/application": [],
  "core/events": [],
  // The block rules see no port, clock or tuning.
  "core/rules/": [...RULE_TYPES, "crypto/contract"],
  "core/config": ["core/rules/context"],
  "core/snapshot-store": ["core/rules/rows", "core/rules/manifest"],
  "core/ports": [
    ...PORTS,
    "core/rules/pooling",
    "core/rules/rows",
    "core/rules/stream",
    "crypto/contract",
    "trusted/contract",
  ],
  "core/env": [...PORTS, "core/rules/block-rules", "core/timing/own-delay", "trusted/contract"],
  "core/timing/": ["core/env", "core/ports"],
  "core/progress": ["core/rules/head"],
  "core/chain": ["core/env"],
  "core/certificates/": [...BASE, "crypto/contract"],
  "core/sync/": BASE,
  "core/consensus/": CONSENSUS,
  "core/consensus/hybster/": CONSENSUS,
  "core/consensus/slotted/": CONSENSUS,
  "core/consensus/pbft/": [...CONSENSUS, "core/consensus/slotted/"],
  "core/consensus/sbft/": [...CONSENSUS, "core/consensus/slotted/"],
  "core/pacemaker/": [...BASE, INSTANCE, "core/sync/next-peer"],
  // A starting replica shows its signer the votes that peers hold from it.
  "core/peers/": [...BASE, INSTANCE, "core/consensus/hybster/claims"],
  "core/ordering/": [...BASE, INSTANCE, "core/pacemaker/"],
  "core/admission/": [
    ...BASE,
    INSTANCE,
    "core/pacemaker/",
    "core/ordering/ordering",
    "core/ordering/linger",
  ],
  "core/execution/": [...BASE, INSTANCE, "core/ordering/ordering", "core/history/history"],
  "core/history/": [...BASE, INSTANCE, "core/certificates/"],
  "core/departure": [...BASE, INSTANCE],
  "core/replies": [
    ...BASE,
    "core/admission/pending-requests",
    "core/admission/shares",
    "core/certificates/",
  ],
  "core/snapshots/": [...BASE, "core/sync/", "core/certificates/"],
  "core/compactor": [...BASE, "core/consensus/hosted-instance"],
  "core/recovery": ["core/"],
  "core/assembly": ["core/"],
  "core/replica": ["core/"],
  "core/fence": PORTS,
  "core/member": [...PORTS, INSTANCE, "core/fence", "core/replica"],
};

export const LAYERS = {
  "formats/": [],
  "trusted/": [],
  "crypto/": ["trusted/"],
  "files/": ["crypto/"],
  "diagnosis/": [],
  ...CORE,
  "loading/": ["core/application"],
  "net/": ["core/ports"],
  "client/": ["diagnosis/", "crypto/", "files/", "net/", "core/ports"],
  "host/storage/": [
    ...HOST_BASE,
    "core/rules/",
    "core/history/code",
    "core/history/history",
    "core/progress",
  ],
  "host/directories/": [...HOST_BASE, "host/storage/"],
  "host/signer/": [...HOST_BASE, "host/directories/"],
  "host/monitor/": [...HOST_BASE, "diagnosis/", "host/log"],
  "host/": [...HOST_BASE, "core/member", "core/rules/jobs", "core/rules/pooling", "apps/kv/app"],
  "testing/": ["loading/", "client/", "core/application", "core/rules/"],
  "tools/sim/": [
    "trusted/",
    "crypto/",
    "files/",
    "core/",
    "client/",
    "net/peer-link",
    "host/storage/",
    "host/traffic",
    "apps/",
  ],
  "tools/lab/": [...HOST_BASE, "core/", "client/", "host/traffic", "apps/", "tools/sim/"],
  "tools/lab/calibration/": [
    ...HOST_BASE,
    "host/network/",
    "host/offload",
    "tools/lab/",
    "tools/bench/",
  ],
  "tools/bench/": ["files/", "client/", "host/directories/", "apps/"],
  "cli/": [...HOST_BASE, "diagnosis/", "loading/", "client/", "host/", "apps/", "tools/", "app"],

  // The package's entry points.
  app: ["core/application"],
  client: ["diagnosis/", "client/", "apps/kv/"],
  verify: [],
  index: ["app", "client", "host/", "apps/"],
};

/** A built-in application has only what the package exports to everyone, so not even formats/. */
export const APPLICATIONS = {
  "apps/kv/": ["app", "formats/generated/kv"],
  "apps/kv/client": ["app", "client/index", "apps/kv/", "formats/generated/kv"],
  "apps/kv/txn": ["app", "client/index", "apps/kv/", "formats/generated/kv"],
};

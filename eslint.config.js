import js from "@eslint/js";
import { defineConfig } from "eslint/config";
import globals from "globals";
import ts from "typescript-eslint";

/** What each folder of src/ may import. Everything points toward core/ and its two leaves. */
const layers = {
  wire: [],
  trusted: ["wire"],
  core: ["wire", "trusted"],
  crypto: ["wire", "trusted", "core"],
  cluster: ["wire", "trusted", "core", "crypto", "storage"],
  ceremony: ["wire", "core", "crypto", "cluster", "storage"],
  signer: ["wire", "trusted", "core", "crypto", "cluster", "transport"],
  storage: ["wire", "trusted", "core", "crypto"],
  deploy: ["wire", "core", "cluster"],
  transport: ["wire", "core", "crypto", "cluster"],
  client: ["wire", "core", "crypto", "cluster", "transport"],
  kv: ["wire", "core", "client"],
  testing: ["wire", "core", "client"],
  replica: ["wire", "trusted", "core", "crypto", "cluster", "storage", "transport", "signer", "kv"],
  sim: ["wire", "trusted", "core", "crypto", "storage", "client", "kv"],
};
const folders = [...Object.keys(layers), "lab", "bench", "cli"];

const layerRules = Object.entries(layers).map(([layer, allowed]) => {
  const banned = folders.filter((folder) => folder !== layer && !allowed.includes(folder));
  const patterns = [
    { regex: `^(\\.\\./)+(${banned.join("|")})/`, message: "Imports point toward core/." },
  ];
  if (layer === "core") {
    patterns.push({ regex: "^node:", message: "The core does no I/O: ask through its ports." });
  }
  return {
    files: [`src/${layer}/**/*.ts`],
    rules: { "no-restricted-imports": ["error", { patterns }] },
  };
});

export default defineConfig(
  { ignores: ["dist", "src/formats/generated", ".destiny", ".builds"] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  {
    files: ["**/*.ts"],
    extends: [ts.configs.strict],
    rules: {
      "@typescript-eslint/explicit-function-return-type": ["error", { allowExpressions: true }],
    },
  },
  {
    files: ["src/**/*.ts"],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      "@typescript-eslint/no-floating-promises": "error",
      "@typescript-eslint/no-misused-promises": "error",
    },
  },
  {
    files: ["src/core/**/*.ts"],
    rules: {
      "no-restricted-globals": [
        "error",
        ...["Date", "Promise", "performance", "process", "queueMicrotask"],
        ...["setImmediate", "setInterval", "setTimeout"],
      ],
      "no-restricted-properties": ["error", { object: "Math", property: "random" }],
    },
  },
  layerRules,
);

import js from "@eslint/js";
import { defineConfig } from "eslint/config";
import globals from "globals";
import ts from "typescript-eslint";
import architecture from "./scripts/lint/plugin.js";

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
    plugins: { architecture },
    rules: {
      "architecture/layers": "error",
      "architecture/no-cycle": "error",
      "@typescript-eslint/no-floating-promises": "error",
      "@typescript-eslint/no-misused-promises": "error",
    },
  },
  {
    files: ["src/core/**/*.ts", "src/formats/**/*.ts"],
    rules: {
      "no-restricted-imports": [
        "error",
        {
          patterns: [{ regex: "^node:", message: "No I/O here: the core asks through its ports." }],
        },
      ],
      "no-restricted-globals": [
        "error",
        ...["Date", "Promise", "performance", "process", "queueMicrotask"],
        ...["setImmediate", "setInterval", "setTimeout"],
      ],
      "no-restricted-properties": ["error", { object: "Math", property: "random" }],
    },
  },
);

version: v2
clean: true
inputs:
  - directory: proto
plugins:
  - local: [node, node_modules/ts-proto/protoc-gen-ts_proto]
    out: src/formats/generated
    strategy: all
    opt:
      - oneof=unions-value
      - importSuffix=.js
      - esModuleInterop=true
      - outputJsonMethods=false
      - outputPartialMethods=false
      - exportCommonSymbols=false
      - unrecognizedEnum=false
      - enumsAsLiterals=true
      - annotateFilesWithVersion=false

version: "2"

run:
  tests: true

formatters:
  enable: [gofmt, goimports]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0

linters:
  default: none
  enable:
    - bidichk
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errcheck
    - errorlint
    - godox
    - govet
    - ineffassign
    - misspell
    - nolintlint
    - revive
    - staticcheck
    - unconvert
    - unused
    - wastedassign

  settings:
    errcheck:
      # These print to a terminal or a page, where a failure has nowhere to be reported.
      exclude-functions: [fmt.Fprint, fmt.Fprintf, fmt.Fprintln]

    misspell:
      ignore-rules: [repaird]

    nolintlint:
      require-explanation: true
      require-specific: true

    revive:
      rules:
        - name: blank-imports
        - name: context-as-argument
          arguments: [{allowTypesBefore: "*testing.T,testing.TB"}]
        - name: dot-imports
        - name: error-naming
        - name: error-return
        - name: error-strings
        - name: errorf
        - name: exported
          arguments: [disableStutteringCheck]
        - name: increment-decrement
        - name: indent-error-flow
        - name: package-comments
        - name: range
        - name: receiver-naming
        - name: superfluous-else
        - name: time-naming
        - name: unexported-return
        - name: unreachable-code
        - name: var-declaration
        - name: var-naming

    # Imports point down this list only:
    #   cmd > repaird > fs > blockstore > internal > coding > gf256
    # Each rule denies the whole module but for the layers below. Only tests may use the rigs in test/.
    depguard:
      rules:
        gf256:
          list-mode: lax
          files: ["${base-path}/gf256/**"]
          allow: [crfs/test, crfs/gf256]
          deny: &upward
            - {pkg: crfs/, desc: "imports point down the layers only (see docs/design.md)"}
        coding:
          list-mode: lax
          files: ["${base-path}/coding/**"]
          allow: [crfs/test, crfs/gf256, crfs/coding]
          deny: *upward
        internal:
          list-mode: lax
          files: ["${base-path}/internal/**"]
          allow: [crfs/test, crfs/gf256, crfs/coding, crfs/internal]
          deny: *upward
        blockstore:
          list-mode: lax
          files: ["${base-path}/blockstore/**"]
          allow: [crfs/test, crfs/gf256, crfs/coding, crfs/internal, crfs/blockstore]
          deny: *upward
        fs:
          list-mode: lax
          files: ["${base-path}/fs/**"]
          allow: [crfs/test, crfs/gf256, crfs/coding, crfs/internal, crfs/blockstore, crfs/fs]
          deny: *upward
        repaird:
          list-mode: lax
          files: ["${base-path}/repaird/**"]
          allow: [crfs/test, crfs/gf256, crfs/coding, crfs/internal, crfs/blockstore, crfs/fs, crfs/repaird]
          deny: *upward
        test-rigs:
          list-mode: lax
          files: ["$all", "!$test", "!${base-path}/test/**"]
          deny:
            - {pkg: crfs/test, desc: "the product does not depend on its test rigs"}
        bazil:
          list-mode: lax
          files: ["$all", "!${base-path}/fs/fuseserve/**", "!${base-path}/test/loopdisk/harddisk/**"]
          deny:
            - {pkg: bazil.org/fuse, desc: "in the product, only fs/fuseserve speaks FUSE"}

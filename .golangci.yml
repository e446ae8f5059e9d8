version: "2"
run:
  build-tags: [peers, cluster]
linters:
  default: standard
  enable: [copyloopvar, durationcheck, errname, errorlint, gocritic, intrange, nolintlint, revive, unconvert, usestdlibvars]
  exclusions:
    presets: [std-error-handling]
formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/pcscf/pcscf]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0

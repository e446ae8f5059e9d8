apiVersion: v2
name: pcscf
description: A P-CSCF that gets a roamer's emergency call through, identified, and lets the PSAP call back
type: application
version: 0.1.0
kubeVersion: ">=1.29.0-0"

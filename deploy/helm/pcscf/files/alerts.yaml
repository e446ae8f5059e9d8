# The only copy: the chart and the compose lab both read it. docs/runbook.md has an entry for each alert.
# The scrape job must be called pcscf. Outside Kubernetes the label namespace is simply absent.
#
# One event must alert, and increase() misses one that came before the first scrape. So a rule also takes any count
# in a process that started within the window or, where a series begins with its first event, any new series.
groups:
  - name: pcscf-calls
    rules:
      - alert: PcscfEmergencyCallFailed
        expr: |
          sum by (namespace, instance, outcome) (
            increase(pcscf_emergency_requests_total{service!="test",outcome!~"answered|cancelled|redirected"}[15m]) > 0
            or
            pcscf_emergency_requests_total{service!="test",outcome!~"answered|cancelled|redirected"} > 0
              and on (namespace, instance) time() - process_start_time_seconds{job="pcscf"} < 15 * 60
          )
        labels: {severity: critical}
        annotations:
          summary: "An emergency call failed at {{ $labels.instance }} ({{ $labels.outcome }}). Its caller needs a welfare check."
          runbook: docs/runbook.md#pcscfemergencycallfailed

      - alert: PcscfTestCallFailed
        expr: |
          sum by (namespace, instance, outcome) (
            increase(pcscf_emergency_requests_total{service="test",outcome!~"answered|cancelled|redirected"}[15m]) > 0
            or
            pcscf_emergency_requests_total{service="test",outcome!~"answered|cancelled|redirected"} > 0
              and on (namespace, instance) time() - process_start_time_seconds{job="pcscf"} < 15 * 60
          )
        labels: {severity: critical}
        annotations:
          summary: "A test call failed at {{ $labels.instance }} ({{ $labels.outcome }}). A real one might too."
          runbook: docs/runbook.md#pcscftestcallfailed

      - alert: PcscfCallersGivingUp
        expr: |
          sum by (namespace) (increase(pcscf_emergency_requests_total{service!="test",outcome="cancelled"}[15m])) >= 3
            > sum by (namespace) (increase(pcscf_emergency_requests_total{service!="test",outcome="answered"}[15m]))
        labels: {severity: critical}
        annotations:
          summary: "More emergency callers hang up than are answered."
          runbook: docs/runbook.md#pcscfcallersgivingup

      - alert: PcscfEmergencyTrafficShed
        expr: |
          sum by (namespace, instance, class, cause) (
            increase(pcscf_shed_total{class=~"emergency|emergency_register"}[15m]) > 0
            or
            pcscf_shed_total{class=~"emergency|emergency_register"} > 0
              and on (namespace, instance) time() - process_start_time_seconds{job="pcscf"} < 15 * 60
          )
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} turned away {{ $labels.class }} traffic ({{ $labels.cause }})."
          runbook: docs/runbook.md#pcscfemergencytrafficshed

      # The usual number is that of a week ago or, with no data so old, a day ago. Test calls must not hide a silence.
      - alert: PcscfUnusualSilence
        expr: |
          sum by (namespace) (increase(pcscf_emergency_requests_total{service!="test"}[30m])) == 0
            and (
              sum by (namespace) (increase(pcscf_emergency_requests_total{service!="test"}[30m] offset 1w))
              or sum by (namespace) (increase(pcscf_emergency_requests_total{service!="test"}[30m] offset 1d))
            ) >= 10
          or
          sum by (namespace) (increase(pcscf_emergency_requests_total{service!="test"}[6h])) == 0
            and (
              sum by (namespace) (increase(pcscf_emergency_requests_total{service!="test"}[6h] offset 1w))
              or sum by (namespace) (increase(pcscf_emergency_requests_total{service!="test"}[6h] offset 1d))
            ) >= 10
        labels: {severity: critical}
        annotations:
          summary: "No emergency call has arrived in a period that usually has ten or more."
          runbook: docs/runbook.md#pcscfunusualsilence

      - alert: PcscfNoCallAnswered
        expr: |
          sum by (namespace) (increase(pcscf_emergency_requests_total{outcome="answered"}[1d])) == 0
            and on (namespace) pcscf_build_info offset 1d
        labels: {severity: warning}
        annotations:
          summary: "No emergency call or test call has been answered for a day."
          runbook: docs/runbook.md#pcscfnocallanswered

      - alert: PcscfCallsWithoutIdentity
        expr: |
          sum by (namespace, instance) (
            increase(pcscf_emergency_identities_total{source="none"}[15m]) > 0
            or
            pcscf_emergency_identities_total{source="none"} > 0
              and on (namespace, instance) time() - process_start_time_seconds{job="pcscf"} < 15 * 60
          )
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} sent on an emergency call without knowing who called."
          runbook: docs/runbook.md#pcscfcallswithoutidentity

      - alert: PcscfCallbackFailed
        expr: |
          sum by (namespace, instance, outcome) (
            increase(pcscf_callbacks_total{outcome!~"answered|cancelled|rejected"}[15m]) > 0
            or
            pcscf_callbacks_total{outcome!~"answered|cancelled|rejected"} > 0
              unless last_over_time(pcscf_callbacks_total{outcome!~"answered|cancelled|rejected"}[1d] offset 15m)
          )
        labels: {severity: warning}
        annotations:
          summary: "A callback did not reach its phone at {{ $labels.instance }} ({{ $labels.outcome }})."
          runbook: docs/runbook.md#pcscfcallbackfailed

      - alert: PcscfDefaultPSAP
        expr: |
          sum by (namespace, instance, cause) (
            increase(pcscf_psap_defaults_total[15m]) > 0
            or
            pcscf_psap_defaults_total > 0
              and on (namespace, instance) time() - process_start_time_seconds{job="pcscf"} < 15 * 60
          )
        labels: {severity: warning}
        annotations:
          summary: "An emergency call fell to the default PSAP at {{ $labels.instance }} ({{ $labels.cause }})."
          runbook: docs/runbook.md#pcscfdefaultpsap

      - alert: PcscfUntrustedCorePeer
        expr: |
          sum by (namespace, instance, reason) (
            increase(pcscf_sip_refusals_total{side="core",reason="untrusted"}[15m]) > 0
            or
            pcscf_sip_refusals_total{side="core",reason="untrusted"} > 0
              unless last_over_time(pcscf_sip_refusals_total{side="core",reason="untrusted"}[1d] offset 15m)
          )
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused a core peer that is not in core.trusted."
          runbook: docs/runbook.md#pcscfuntrustedcorepeer

      - alert: PcscfBearerFaults
        expr: |
          sum by (namespace, instance, kind) (
            increase(pcscf_rx_bearer_faults_total{kind=~"refused|lost"}[15m]) > 0
            or
            pcscf_rx_bearer_faults_total{kind=~"refused|lost"} > 0
              unless last_over_time(pcscf_rx_bearer_faults_total{kind=~"refused|lost"}[1d] offset 15m)
          )
        labels: {severity: warning}
        annotations:
          summary: "A call's bearer was {{ $labels.kind }} at {{ $labels.instance }}. It may have had no sound."
          runbook: docs/runbook.md#pcscfbearerfaults

      # 1.024 is the bound of a bucket.
      - alert: PcscfSlowSetup
        expr: |
          histogram_quantile(0.9,
            sum by (namespace, instance, le) (rate(pcscf_emergency_setup_delay_seconds_bucket[15m]))
          ) > 1.024
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} holds one emergency call in ten for over a second."
          runbook: docs/runbook.md#pcscfslowsetup

      - alert: PcscfCallRecordsStuck
        expr: min_over_time(pcscf_call_records_backlog_bytes[5m]) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot write its call records. A restart would lose them."
          runbook: docs/runbook.md#pcscfcallrecordsstuck

      - alert: PcscfCallRecordsLost
        expr: |
          sum by (namespace, instance) (
            increase(pcscf_call_records_dropped_total[15m]) > 0
            or
            pcscf_call_records_dropped_total > 0
              and on (namespace, instance) time() - process_start_time_seconds{job="pcscf"} < 15 * 60
          )
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} lost call records. Its list of failed calls is incomplete."
          runbook: docs/runbook.md#pcscfcallrecordslost

  - name: pcscf-peers
    rules:
      - alert: PcscfNoECSCF
        expr: max by (namespace, instance) (pcscf_ecscf_up) == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "No E-CSCF answers {{ $labels.instance }}. Emergency calls will fail."
          runbook: docs/runbook.md#pcscfnoecscf

      - alert: PcscfECSCFDown
        expr: |
          pcscf_ecscf_up == 0
            and on (namespace, instance) pcscf_ecscf_up == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.uri }} does not answer {{ $labels.instance }}. Another E-CSCF takes its calls."
          runbook: docs/runbook.md#pcscfecscfdown

      - alert: PcscfPSAPDown
        expr: pcscf_psap_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has lost the PSAP {{ $labels.uri }}."
          runbook: docs/runbook.md#pcscfpsapdown

      - alert: PcscfNoICSCF
        expr: max by (namespace, instance) (pcscf_icscf_up) == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "No I-CSCF answers {{ $labels.instance }}. Home subscribers cannot register."
          runbook: docs/runbook.md#pcscfnoicscf

      - alert: PcscfPCRFDown
        expr: max by (namespace, instance) (pcscf_rx_peer_up) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no PCRF. Calls go through without identity or bearer."
          runbook: docs/runbook.md#pcscfpcrfdown

      - alert: PcscfRxPeerDown
        expr: |
          pcscf_rx_peer_up == 0
            and on (namespace, instance) pcscf_rx_peer_up == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has lost the Diameter peer {{ $labels.peer }}. Another takes its requests."
          runbook: docs/runbook.md#pcscfrxpeerdown

      - alert: PcscfN5Down
        expr: |
          max by (namespace, instance, role) (pcscf_n5_peer_up{role!="NRF"}) == 0
            or max by (namespace, instance, role) (pcscf_n5_peer_up{role="NRF"})
              unless on (namespace, instance) pcscf_n5_peer_up{role!="NRF"}
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no working {{ $labels.role }}. Calls go through, but may lack identity and bearer."
          runbook: docs/runbook.md#pcscfn5down

      - alert: PcscfN5PeerDown
        expr: |
          pcscf_n5_peer_up{role="NRF"} == 0
            or pcscf_n5_peer_up == 0 and on (namespace, instance, role) pcscf_n5_peer_up == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has lost the {{ $labels.role }} {{ $labels.peer }}."
          runbook: docs/runbook.md#pcscfn5peerdown

      - alert: PcscfRedisDown
        expr: min by (namespace, instance) (pcscf_store_up) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot write to Redis. Callbacks through other nodes fail."
          runbook: docs/runbook.md#pcscfredisdown

      - alert: PcscfRedisMayEvict
        expr: pcscf_redis_evicting == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The Redis of {{ $labels.instance }} drops records when it is full."
          runbook: docs/runbook.md#pcscfredismayevict

      - alert: PcscfRedisLostRecords
        expr: sum by (namespace, instance) (increase(pcscf_redis_losses_total[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has found that Redis lost records. Some callbacks may fail."
          runbook: docs/runbook.md#pcscfredislostrecords

  - name: pcscf-nodes
    rules:
      - alert: PcscfNodeDown
        expr: up{job="pcscf"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer Prometheus."
          runbook: docs/runbook.md#pcscfnodedown

      - alert: PcscfNoNode
        expr: absent(up{job="pcscf"})
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Prometheus knows of no pcscf node, so no other alert can fire."
          runbook: docs/runbook.md#pcscfnonode

      - alert: PcscfRestarting
        expr: changes(process_start_time_seconds{job="pcscf"}[30m]) >= 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps restarting."
          runbook: docs/runbook.md#pcscfrestarting

      - alert: PcscfReloadRejected
        expr: pcscf_config_valid == 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} rejected its new configuration, and may not start again with it."
          runbook: docs/runbook.md#pcscfreloadrejected

      - alert: PcscfOverloaded
        expr: sum by (namespace, instance, cause) (rate(pcscf_shed_total{class=~"register|ordinary",cause=~"load|memory|full"}[2m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} turns away ordinary traffic ({{ $labels.cause }})."
          runbook: docs/runbook.md#pcscfoverloaded

      - alert: PcscfStoreFull
        expr: |
          sum by (namespace, instance, table) (
            increase(pcscf_store_evictions_total[15m]) > 0
            or
            pcscf_store_evictions_total > 0
              and on (namespace, instance) time() - process_start_time_seconds{job="pcscf"} < 15 * 60
          )
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} dropped {{ $labels.table }} early for want of room."
          runbook: docs/runbook.md#pcscfstorefull

      - alert: PcscfPanic
        expr: |
          sum by (namespace, instance) (
            increase(pcscf_panics_total[15m]) > 0
            or
            pcscf_panics_total > 0
              and on (namespace, instance) time() - process_start_time_seconds{job="pcscf"} < 15 * 60
          )
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} survived a bug, which may have cost a message."
          runbook: docs/runbook.md#pcscfpanic

# The thresholds suit slots of 6 s.
groups:
  - name: baton
    rules:
      - alert: BatonDown
        expr: up{job="baton"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: The node does not answer; see `journalctl -u baton`

      - alert: BatonSigningHalted
        expr: baton_signing_halted == 1
        labels: { severity: critical }
        annotations:
          summary: Signing has stopped; find the other node with these keys before you restart this one

      - alert: BatonConflictingFinality
        expr: baton_conflicting_finality > 0
        labels: { severity: critical }
        annotations:
          summary: Two conflicting blocks were finalized; keep the database and see `baton audit`

      - alert: BatonFinalityStalled
        expr: changes(substrate_block_height{job="baton", status="finalized"}[5m]) == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: Nothing is finalized; `baton status` says what finality waits for

      - alert: BatonFinalityLagging
        expr: substrate_block_height{job="baton", status="best"} - ignoring (status) substrate_block_height{job="baton", status="finalized"} > 20
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Finality is over 20 blocks behind; `baton status` says what it waits for

      - alert: BatonDutiesMissed
        expr: increase(baton_duties_done_total[15m]) < 0.8 * increase(baton_duties_due_total[15m]) and increase(baton_duties_due_total[15m]) >= 10
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Over a fifth of these duties were missed; see `baton status`

      - alert: BatonKeysNotInOffice
        expr: baton_keys_match == 0 and baton_validator == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The active set lacks some or all of our session keys

      - alert: BatonNotReady
        expr: baton_ready == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The node is not ready; /ready says why

      - alert: BatonSubsystemDown
        expr: baton_subsystem_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: A subsystem is down or hangs

      - alert: BatonSubsystemRestarted
        expr: increase(baton_subsystem_restarts_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: A subsystem was restarted; the log has the cause

      - alert: BatonAuthoritiesUnreachable
        expr: baton_network_connected_authorities < baton_network_authorities * 2 / 3 and baton_validator == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Over a third of the other authorities are unreachable

      - alert: BatonGroupMemberUnreachable
        expr: baton_unreachable_group_members > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: A member of our backing group is unreachable

      - alert: BatonClockOffset
        expr: baton_clock_offset_seconds < -1 or baton_clock_offset_seconds > 3
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Blocks come early or late; check the clock

      - alert: BatonDispute
        expr: increase(polkadot_parachain_candidate_disputes_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: A candidate was disputed

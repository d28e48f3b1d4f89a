# promtool test rules alerts.test.yml
# In each test one node is sound and one is not, and only the second may raise the alert.
rule_files:
  - alerts.yml

tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="baton", instance="sound"}', values: 1x40 }
      - { series: 'up{job="baton", instance="faulty"}', values: 0x40 }
    alert_rule_test:
      - alertname: BatonDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: { job: baton, instance: faulty, severity: critical }
            exp_annotations:
              summary: The node does not answer; see `journalctl -u baton`

  - interval: 1m
    input_series:
      - { series: 'baton_signing_halted{job="baton", instance="sound"}', values: 0x40 }
      - { series: 'baton_signing_halted{job="baton", instance="faulty"}', values: 1x40 }
    alert_rule_test:
      - alertname: BatonSigningHalted
        eval_time: 30m
        exp_alerts:
          - exp_labels: { job: baton, instance: faulty, severity: critical }
            exp_annotations:
              summary: Signing has stopped; find the other node with these keys before you restart this one

  - interval: 1m
    input_series:
      - { series: 'baton_conflicting_finality{job="baton", instance="sound"}', values: 0x40 }
      - { series: 'baton_conflicting_finality{job="baton", instance="faulty"}', values: 1x40 }
    alert_rule_test:
      - alertname: BatonConflictingFinality
        eval_time: 30m
        exp_alerts:
          - exp_labels: { job: baton, instance: faulty, severity: critical }
            exp_annotations:
              summary: Two conflicting blocks were finalized; keep the database and see `baton audit`

  - interval: 1m
    input_series:
      - { series: 'substrate_block_height{job="baton", instance="sound", status="finalized"}', values: 0+10x40 }
      - { series: 'substrate_block_height{job="baton", instance="faulty", status="finalized"}', values: 7x40 }
    alert_rule_test:
      - alertname: BatonFinalityStalled
        eval_time: 30m
        exp_alerts:
          - exp_labels: { job: baton, instance: faulty, severity: critical, status: finalized }
            exp_annotations:
              summary: Nothing is finalized; `baton status` says what finality waits for

  - interval: 1m
    input_series:
      - { series: 'substrate_block_height{job="baton", instance="sound", status="best"}', values: 2+10x40 }
      - { series: 'substrate_block_height{job="baton", instance="faulty", status="best"}', values: 30+10x40 }
      - { series: 'substrate_block_height{job="baton", instance="sound", status="finalized"}', values: 0+10x40 }
      - { series: 'substrate_block_height{job="baton", instance="faulty", status="finalized"}', values: 0+10x40 }
    alert_rule_test:
      - alertname: BatonFinalityLagging
        eval_time: 30m
        exp_alerts:
          - exp_labels: { job: baton, instance: faulty, severity: warning }
            exp_annotations:
              summary: Finality is over 20 blocks behind; `baton status` says what it waits for

  - interval: 1m
    input_series:
      - { series: 'baton_duties_due_total{job="baton", instance="sound", duty="slots"}', values: 0+4x40 }
      - { series: 'baton_duties_due_total{job="baton", instance="faulty", duty="slots"}', values: 0+4x40 }
      - { series: 'baton_duties_done_total{job="baton", instance="sound", duty="slots"}', values: 0+4x40 }
      - { series: 'baton_duties_done_total{job="baton", instance="faulty", duty="slots"}', values: 0+3x40 }
    alert_rule_test:
      - alertname: BatonDutiesMissed
        eval_time: 30m
        exp_alerts:
          - exp_labels: { job: baton, instance: faulty, severity: warning, duty: slots }
            exp_annotations:
              summary: Over a fifth of these duties were missed; see `baton status`

  - interval: 1m
    input_series:
      - { series: 'baton_keys_match{job="baton", instance="sound"}', values: 0x40 }
      - { series: 'baton_keys_match{job="baton", instance="faulty"}', values: 0x40 }
      - { series: 'baton_validator{job="baton", instance="sound"}', values: 0x40 }
      - { series: 'baton_validator{job="baton", instance="faulty"}', values: 1x40 }
    alert_rule_test:
      - alertname: BatonKeysNotInOffice
        eval_time: 30m
        exp_alerts:
          - exp_labels: { job: baton, instance: faulty, severity: warning }
            exp_annotations:
              summary: The active set lacks some or all of our session keys

  - interval: 1m
    input_series:
      - { series: 'baton_ready{job="baton", instance="sound"}', values: 1x40 }
      - { series: 'baton_ready{job="baton", instance="faulty"}', values: 0x40 }
    alert_rule_test:
      - alertname: BatonNotReady
        eval_time: 30m
        exp_alerts:
          - exp_labels: { job: baton, instance: faulty, severity: warning }
            exp_annotations:
              summary: The node is not ready; /ready says why

  - interval: 1m
    input_series:
      - { series: 'baton_subsystem_up{job="baton", instance="sound", subsystem="sync"}', values: 1x40 }
      - { series: 'baton_subsystem_up{job="baton", instance="faulty", subsystem="sync"}', values: 0x40 }
    alert_rule_test:
      - alertname: BatonSubsystemDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: { job: baton, instance: faulty, severity: critical, subsystem: sync }
            exp_annotations:
              summary: A subsystem is down or hangs

  - interval: 1m
    input_series:
      - { series: 'baton_subsystem_restarts_total{job="baton", instance="sound", subsystem="sync"}', values: 1x40 }
      - { series: 'baton_subsystem_restarts_total{job="baton", instance="faulty", subsystem="sync"}', values: 0x25 1x15 }
    alert_rule_test:
      - alertname: BatonSubsystemRestarted
        eval_time: 30m
        exp_alerts:
          - exp_labels: { job: baton, instance: faulty, severity: warning, subsystem: sync }
            exp_annotations:
              summary: A subsystem was restarted; the log has the cause

  - interval: 1m
    input_series:
      - { series: 'baton_network_connected_authorities{job="baton", instance="sound"}', values: 2x40 }
      - { series: 'baton_network_connected_authorities{job="baton", instance="faulty"}', values: 1x40 }
      - { series: 'baton_network_authorities{job="baton", instance="sound"}', values: 3x40 }
      - { series: 'baton_network_authorities{job="baton", instance="faulty"}', values: 3x40 }
      - { series: 'baton_validator{job="baton", instance="sound"}', values: 1x40 }
      - { series: 'baton_validator{job="baton", instance="faulty"}', values: 1x40 }
    alert_rule_test:
      - alertname: BatonAuthoritiesUnreachable
        eval_time: 30m
        exp_alerts:
          - exp_labels: { job: baton, instance: faulty, severity: warning }
            exp_annotations:
              summary: Over a third of the other authorities are unreachable

  - interval: 1m
    input_series:
      - { series: 'baton_unreachable_group_members{job="baton", instance="sound"}', values: 0x40 }
      - { series: 'baton_unreachable_group_members{job="baton", instance="faulty"}', values: 1x40 }
    alert_rule_test:
      - alertname: BatonGroupMemberUnreachable
        eval_time: 30m
        exp_alerts:
          - exp_labels: { job: baton, instance: faulty, severity: warning }
            exp_annotations:
              summary: A member of our backing group is unreachable

  - interval: 1m
    input_series:
      - { series: 'baton_clock_offset_seconds{job="baton", instance="sound"}', values: 0.4x40 }
      - { series: 'baton_clock_offset_seconds{job="baton", instance="faulty"}', values: -2x40 }
    alert_rule_test:
      - alertname: BatonClockOffset
        eval_time: 30m
        exp_alerts:
          - exp_labels: { job: baton, instance: faulty, severity: warning }
            exp_annotations:
              summary: Blocks come early or late; check the clock

  - interval: 1m
    input_series:
      - { series: 'polkadot_parachain_candidate_disputes_total{job="baton", instance="sound"}', values: 3x40 }
      - { series: 'polkadot_parachain_candidate_disputes_total{job="baton", instance="faulty"}', values: 0x25 1x15 }
    alert_rule_test:
      - alertname: BatonDispute
        eval_time: 30m
        exp_alerts:
          - exp_labels: { job: baton, instance: faulty, severity: warning }
            exp_annotations:
              summary: A candidate was disputed

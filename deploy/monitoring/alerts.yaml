# Prometheus alert rules, in the order that a packet travels. They expect the scrape job to be named flowfold.
groups:
  - name: flowfold
    rules:
      - alert: FlowfoldDown
        expr: up{job="flowfold"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer"

      - alert: FlowfoldInputDown
        expr: flowfold_input_ready == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "Input {{ $labels.input }} of {{ $labels.instance }} does not receive"

      - alert: FlowfoldNoRecords
        expr: rate(flowfold_flow_records_total[5m]) == 0
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} decodes no flow records"

      - alert: FlowfoldQueueFilling
        expr: avg_over_time(flowfold_queue_fill_ratio[5m]) > 0.5
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Queue {{ $labels.queue }} of {{ $labels.input }} is {{ $value | humanizePercentage }} full"

      - alert: FlowfoldLosingDatagrams
        expr: rate(flowfold_lost_datagrams_total[5m]) / ignoring (cause) group_left rate(flowfold_datagrams_total[5m]) > 0.001
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} loses {{ $value | humanizePercentage }} of its datagrams: {{ $labels.cause }}"

      - alert: FlowfoldShardBusy
        expr: rate(flowfold_shard_busy_seconds_total[5m]) > 0.8
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Shard {{ $labels.shard }} of {{ $labels.instance }} is {{ $value | humanizePercentage }} busy"

      - alert: FlowfoldLosingSets
        expr: rate(flowfold_lost_sets_total[5m]) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot decode some data sets: {{ $labels.cause }}"

      - alert: FlowfoldExporterSilent
        expr: flowfold_exporter_idle_seconds{exporter!="other"} > 600
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.exporter }} has sent nothing for {{ $value | humanizeDuration }}"

      - alert: FlowfoldSequenceGaps
        expr: rate(flowfold_exporter_sequence_gaps_total[5m]) / rate(flowfold_exporter_records_total[5m]) > 0.001
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Messages from {{ $labels.exporter }} go missing on their way"

      - alert: FlowfoldExporterClockSkew
        expr: abs(flowfold_exporter_clock_skew_seconds) > 30
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The clock of {{ $labels.exporter }} is off by {{ $value | humanizeDuration }}"

      - alert: FlowfoldLateFlows
        expr: rate(flowfold_rule_late_flows_total[15m]) / rate(flowfold_rule_flows_total[15m]) > 0.01
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the flows of rule {{ $labels.rule }} are late; raise its lateness"

      - alert: FlowfoldMemoryBudgetFull
        expr: increase(flowfold_rule_early_rows_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Rule {{ $labels.rule }} exports partial rows early; its log says whether to raise workers.memory"

      - alert: FlowfoldOutputDown
        expr: flowfold_output_connected == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Output {{ $labels.output }} of {{ $labels.instance }} takes no rows"

      - alert: FlowfoldOutputDroppingRows
        expr: increase(flowfold_output_dropped_rows_total[15m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "Output {{ $labels.output }} drops rows: {{ $labels.cause }}"

      - alert: FlowfoldTeeDropsDatagrams
        expr: increase(flowfold_tee_dropped_datagrams_total[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "The tee to {{ $labels.collector }} drops datagrams: {{ $labels.cause }}"

      - alert: FlowfoldKafkaCommitsHeld
        expr: flowfold_input_events_total{event="commits_held"} > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.input }} commits no offsets since an output dropped rows; a restart reads them again"

      - alert: FlowfoldReloadFailed
        expr: flowfold_last_reload_successful == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refused its configuration file, and would not start with it"

      - alert: FlowfoldCheckpointsFailing
        expr: increase(flowfold_checkpoints_total{result="failed"}[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot write to its state_dir"

  # This group is about your traffic. It needs the rule of the recipe flood-alert.yaml, whose `having` is the threshold.
  - name: flowfold-traffic
    rules:
      - alert: FlowfoldFlood
        expr: flowfold_row_packets_per_second{rule="floods"} > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.target }} gets {{ $value | humanize }} packets a second"

# The ten sources that sent the most in each five minutes, and one row for all others.
rules:
  - name: talkers
    interval: 5m
    keys: [sourceIPAddress]
    values: [octetDeltaCount, packetDeltaCount, deltaFlowCount]
    top: { count: 10, by: octetDeltaCount }

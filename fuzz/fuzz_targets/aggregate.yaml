# As many features as fit together. Every rule named whole-* takes every flow, so their octets must agree.
exporters:
  devices:
    192.0.2.2: { ignore_source_port: true, post_counters_reverse: true, default_sampling_rate: 3, arrival_time: true }
limits: { sessions: 6, templates: 8, fields: 64, intervals_per_flow: 12, tracked_flows: 64, text_length: 48 }
elements:
  vendor: { id: 32473/2000, type: signed32 }
maps:
  asn: { entries: { 10.0.0.0/8: 64496, "2001:db8::/32": 64497 } }
fields:
  network: sourceIPAddress/24/48
rules:
  - name: whole-named
    interval: 1m
    keys: [{ field: ingressInterfaceName, default: none }, { field: network, default: 0.0.0.0 }]
    values: [octetDeltaCount, bitsPerSecond]
    having: { octetDeltaCount: ">=1k" }
    top: { count: 2, by: octetDeltaCount, per: [ingressInterfaceName] }
  - { name: whole-plain, keys: [], values: [octetDeltaCount] }
  - name: whole-proportional
    interval: 1m
    distribution: proportional
    keys: [{ field: sourceIPAddress, mask: { v4: 24, v6: 48 }, default: 0.0.0.0 }]
    values: [octetDeltaCount, deltaFlowCount, originalFlowsPresent, originalFlowsInitiated, originalFlowsCompleted]
  - name: whole-simulated
    interval: { schedule: { "08:00": 1m, "20:00": 1h }, timezone: Europe/Zurich }
    distribution: { simulated: [5, 0, 2] }
    keys: [{ field: interfaceName, default: none }]
    values: [octetDeltaCount, tcpControlBits, octetTotalCount]
  - name: whole-top
    interval: { calendar: month, timezone: America/New_York }
    distribution: uniform
    keys: [{ field: destinationTransportPort, bucket: 10, default: 0 }]
    values: [octetDeltaCount, distinctCountOfSourceIPAddress]
    top: 2
  - name: whole-composed
    interval: { compose: 30s }
    keys: [{ field: protocolIdentifier, default: 0 }]
    values: [octetDeltaCount, packetDeltaCount]
  - name: web
    interval: span
    match: { destinationTransportPort: [80, 400-499], destinationIPAddress: [192.0.2.0/24, "2001:db8::/32"] }
    keys:
      - { field: sourceIPAddress, map: asn, as: bgpSourceAsNumber, fill: true, default: 0 }
      - { field: exporterIPAddress, default: 0.0.0.0 }
    values:
      - { min: vendor, as: least }
      - { sum: vendor, as: summed }
      - { max: samplingProbability, as: greatest }
      - { mean: octetsPerPacket, as: average }
      - { stddev: octetDeltaCount, as: spread }
      - { entropy: sourceTransportPort, as: disorder }
      - { distinct: destinationIPAddress, approximate: true, as: targets }
      - { first: interfaceName, as: firstName }
      - { last: ingressInterface, as: lastInterface }
  - { name: rest, after: web, passthrough: true }

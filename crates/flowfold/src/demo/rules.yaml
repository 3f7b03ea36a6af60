rules:
  - name: services
    interval: 3s
    lateness: 500ms
    distribution: end
    keys: [protocolIdentifier, destinationTransportPort]
    values: [octetDeltaCount, packetDeltaCount, deltaFlowCount]
  - name: networks
    interval: 3s
    lateness: 500ms
    distribution: end
    keys:
      - { field: sourceIPAddress, mask: { v4: 24, v6: 48 } }
    values: [octetDeltaCount, packetDeltaCount, deltaFlowCount]

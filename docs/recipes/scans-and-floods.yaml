# Sources that try many hosts or ports, and destinations that many sources hit.
rules:
  - name: scanners
    interval: 1m
    match:
      protocolIdentifier: tcp
      tcpControlBits: { set: syn, clear: ack }
    keys: [sourceIPAddress]
    values:
      - { distinct: destinationIPAddress, as: hostsTried }
      - { distinct: destinationTransportPort, as: portsTried }
      - deltaFlowCount
    top: { count: 20, by: hostsTried }
  - name: targets
    interval: 1m
    lateness: 30s
    match:
      destinationIPAddress: [192.0.2.0/24, "2001:db8::/32"] # your own networks
    keys: [destinationIPAddress, protocolIdentifier]
    values:
      - packetDeltaCount
      - octetDeltaCount
      - { distinct: sourceIPAddress, approximate: true, as: sources }
      - { entropy: sourceTransportPort, as: sourcePortEntropy }
      - { mean: octetsPerPacket }
    top: { count: 20, by: packetDeltaCount }

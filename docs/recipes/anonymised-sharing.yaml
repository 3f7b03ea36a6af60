# Traffic between networks, for someone who must not learn the addresses.
# Make the key once: (umask 077; openssl rand -hex 32 > sharing.key)
rules:
  - name: shared
    interval: 15m
    keys:
      - { field: sourceIPAddress, mask: { v4: 24, v6: 48 }, anonymize: { key_file: sharing.key } }
      - { field: destinationIPAddress, mask: { v4: 24, v6: 48 }, anonymize: { key_file: sharing.key } }
      - protocolIdentifier
      - { field: destinationTransportPort, ranges: [1024-65535], default: 0 }
    values: [octetDeltaCount, packetDeltaCount, deltaFlowCount]

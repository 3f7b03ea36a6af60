# Traffic between autonomous systems, hour by hour.
maps:
  asn: { file: asn.csv }
rules:
  - name: matrix
    interval: 1h
    distribution: proportional
    keys:
      # The router's own AS numbers stand; the map fills in where it sent zero.
      - { field: sourceIPAddress, map: asn, as: bgpSourceAsNumber, fill: true, default: 0 }
      - { field: destinationIPAddress, map: asn, as: bgpDestinationAsNumber, fill: true, default: 0 }
    values: [octetDeltaCount, packetDeltaCount]

# The three largest sources of each autonomous system, if they send at least a megabit a second.
maps:
  asn: { file: asn.csv }
rules:
  - name: talkers-by-as
    interval: 5m
    distribution: proportional
    keys:
      - { field: sourceIPAddress, map: asn, as: bgpSourceAsNumber, fill: true, default: 0 }
      - sourceIPAddress
    values: [octetDeltaCount, bitsPerSecond]
    having: { bitsPerSecond: { min: 1M } }
    top: { count: 3, per: [bgpSourceAsNumber] }

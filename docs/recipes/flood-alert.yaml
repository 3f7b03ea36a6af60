# Your addresses that get more than 100,000 packets a second, as metrics for the alert FlowfoldFlood.
rules:
  - name: floods
    interval: 1m
    lateness: 70s # above your routers' active timeout
    distribution: proportional
    match:
      destinationIPAddress: [192.0.2.0/24, "2001:db8::/32"] # your own networks
    keys: [{ field: destinationIPAddress, as: target }]
    values:
      - packetsPerSecond
      - bitsPerSecond
      - { distinct: sourceIPAddress, approximate: true, as: sources }
    having: { packetsPerSecond: ">100k" }
    metrics: { series: 300 }

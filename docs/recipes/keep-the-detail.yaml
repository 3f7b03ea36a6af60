# Remote logins flow by flow, web traffic by server, and the rest by protocol. Each flow is counted once.
rules:
  - name: logins
    passthrough: true
    match: { protocolIdentifier: tcp, destinationTransportPort: [22, 23, 3389] }
  - name: web
    after: logins
    interval: 5m
    match: { destinationTransportPort: [80, 443] }
    keys: [destinationIPAddress]
  - name: rest
    after: web
    interval: 1h
    keys: [{ field: protocolIdentifier, default: 255 }]

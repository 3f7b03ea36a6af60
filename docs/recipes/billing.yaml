# What each customer sent and received: five-minute samples for a 95th percentile, and a monthly volume.
maps:
  customer: { file: customers.csv }
rules:
  - name: sent
    interval: 5m
    distribution: proportional
    lateness: 10m
    zero_rows: 31d
    keys: [{ field: sourceIPAddress, map: customer, as: customer }]
    values: [octetDeltaCount]
  - name: received
    interval: 5m
    distribution: proportional
    lateness: 10m
    zero_rows: 31d
    keys: [{ field: destinationIPAddress, map: customer, as: customer }]
    values: [octetDeltaCount]
  - name: sent-monthly
    interval: { calendar: month, timezone: Europe/Zurich }
    distribution: proportional
    lateness: 1h
    keys: [{ field: sourceIPAddress, map: customer, as: customer }]
    values: [octetDeltaCount]

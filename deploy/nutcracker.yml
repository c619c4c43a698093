# twemproxy in front of three zshard servers, for more data than one machine holds.
# Run it with: nutcracker --conf-file nutcracker.yml --stats-addr 127.0.0.1
zshard:
  listen: 127.0.0.1:22121
  redis: true
  hash: fnv1a_64
  distribution: ketama
  # Keys with the same {tag} go to one server. A command over several keys needs that.
  hash_tag: "{}"
  # Each server holds the only copy of its keys, so they must not move when it is down.
  auto_eject_hosts: false
  timeout: 5000
  # Keys are placed by the name at the end of the line: an address may change, a name may not.
  servers:
    - 127.0.0.1:7001:1 one
    - 127.0.0.1:7002:1 two
    - 127.0.0.1:7003:1 three

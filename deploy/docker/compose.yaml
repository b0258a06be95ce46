# One server's nodes. Start those that it has:
#   ROUTER=ns1 docker compose up -d router
#   EDGE=edge1 docker compose up -d edge
name: waypost

x-node: &node
  image: waypost
  build:
    context: ../..
    dockerfile: deploy/docker/Dockerfile
  # Published ports can hide clients' addresses, which is what routers steer by.
  network_mode: host
  restart: always
  # Above routing.ttl plus limits.shutdown_timeout. Raise it when you raise those.
  stop_grace_period: 360s
  read_only: true
  cap_drop: [ALL]
  cap_add: [NET_BIND_SERVICE, SETUID, SETGID]
  # Under no-new-privileges, Docker up to 23 ignores a file's capabilities. So root passes that one on, and is gone.
  user: root
  entrypoint: [setpriv, --reuid=10001, --regid=10001, --clear-groups,
               --inh-caps=+net_bind_service, --ambient-caps=+net_bind_service, waypost]
  security_opt: ["no-new-privileges:true"]
  ulimits:
    nofile: 524288
  volumes:
    # The whole folder, since a file that is mounted alone goes stale when an editor replaces it.
    - /etc/waypost:/etc/waypost:ro
    - state:/var/lib/waypost

services:
  router:
    <<: *node
    profiles: [router]
    command: [router, --name, "${ROUTER:-}"]
  edge:
    <<: *node
    profiles: [edge]
    command: [edge, --name, "${EDGE:-}"]

volumes:
  state:

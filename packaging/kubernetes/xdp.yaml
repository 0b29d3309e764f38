# What AF_XDP needs, as a patch to mb2u.yaml:
#   kubectl patch statefulset participating-function --patch-file xdp.yaml
spec:
  template:
    spec:
      initContainers:
        - name: mb2u
          # A user other than root gets capabilities only from the file, and this copy has them.
          command: [/usr/local/bin/mb2u-xdp]
          args: [run, --config, /etc/mb2u/mb2u.toml, --log-format, json, --xdp-interface, eth0]
          securityContext:
            allowPrivilegeEscalation: true
            capabilities:
              drop: [ALL]
              add: [BPF, IPC_LOCK, NET_ADMIN, NET_RAW]

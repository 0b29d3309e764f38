# A patch to mb2u.yaml that enables AF_XDP:
#   kubectl patch statefulset participating-function --patch-file xdp.yaml
#
# mb2u uses sockets instead while eth0 strips VLAN tags, as a new veth does. Have the network plugin or a
# hook on the node run these commands for each new pod (see docs/af-xdp.md):
#   in the pod's network namespace:  ethtool -K eth0 rxvlan off rx-vlan-stag-hw-parse off
#   on the node's end of the veth:   ethtool -K PEER txvlan off tx-vlan-stag-hw-insert off
# mb2u does not use AF_XDP on a macvlan or ipvlan interface.
spec:
  template:
    spec:
      initContainers:
        - name: mb2u
          # A non-root user gets capabilities only from the executable file, and this copy of mb2u has them.
          command: [/usr/local/bin/mb2u-xdp]
          args: [run, --config, /etc/mb2u/mb2u.toml, --log-format, json, --xdp-interface, eth0]
          securityContext:
            allowPrivilegeEscalation: true
            capabilities:
              drop: [ALL]
              add: [BPF, IPC_LOCK, NET_ADMIN, NET_RAW]

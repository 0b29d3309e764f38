# An active and a standby pod of a participating function. The pod whose mb2u is active gets the traffic.
# Set both images and etcd's addresses, and create the secret first:
#   openssl rand -hex 32 > cluster.secret
#   kubectl create secret generic mb2u-cluster --from-file=cluster.secret \
#     --from-file=ca.pem --from-file=client.pem --from-file=client.key
apiVersion: v1
kind: ConfigMap
metadata:
  name: mb2u-pair
data:
  # The participating function creates bearers, calls and their keys through the API.
  mb2u.toml: |
    [runtime]
    state_dir = "/var/lib/mb2u/state"
    control_socket = "/run/mb2u/api"
    metrics = "0.0.0.0:9469"

    [cluster]
    etcd = ["https://etcd-0.etcd:2379", "https://etcd-1.etcd:2379", "https://etcd-2.etcd:2379"]
    name = "north"
    secret_file = "/etc/mb2u-cluster/cluster.secret"
    ca_file = "/etc/mb2u-cluster/ca.pem"
    cert_file = "/etc/mb2u-cluster/client.pem"
    key_file = "/etc/mb2u-cluster/client.key"
---
# A standby is never ready, so this Service routes only to the active pod.
apiVersion: v1
kind: Service
metadata:
  name: participating-function
spec:
  selector:
    app: participating-function
  ports:
    - { name: media, port: 5004, protocol: UDP }
    - { name: floor, port: 5005, protocol: UDP }
---
# This headless Service lets Prometheus find the standby too.
apiVersion: v1
kind: Service
metadata:
  name: participating-function-pods
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app: participating-function
  ports:
    - { name: metrics, port: 9469 }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: participating-function
spec:
  serviceName: participating-function-pods
  replicas: 2
  # The default policies would wait forever for the standby to become ready. To upgrade, delete the standby's pod, wait
  # until the active instance's status lists the standby again, and then delete the active pod.
  podManagementPolicy: Parallel
  updateStrategy:
    type: OnDelete
  selector:
    matchLabels:
      app: participating-function
  template:
    metadata:
      labels:
        app: participating-function
    spec:
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels:
                  app: participating-function
      # Both containers run as the same user, because the control socket has mode 0600.
      securityContext:
        runAsUser: 10001
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      initContainers:
        - name: mb2u
          image: mb2u:0.2.0
          restartPolicy: Always
          args: [run, --config, /etc/mb2u/mb2u.toml, --log-format, json]
          ports:
            - name: metrics
              containerPort: 9469
          resources:
            requests: { cpu: "2", memory: 256Mi }
            limits: { cpu: "2", memory: 256Mi }
          # This probes /live, because with /ready the server would never start beside a standby.
          startupProbe:
            httpGet: { path: /live, port: metrics }
            periodSeconds: 1
            failureThreshold: 30
          readinessProbe:
            httpGet: { path: /ready, port: metrics }
            periodSeconds: 1
            failureThreshold: 1
          livenessProbe:
            httpGet: { path: /live, port: metrics }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - { name: config, mountPath: /etc/mb2u, readOnly: true }
            - { name: cluster, mountPath: /etc/mb2u-cluster, readOnly: true }
            - { name: socket, mountPath: /run/mb2u }
            - { name: state, mountPath: /var/lib/mb2u }
      containers:
        - name: participating-function
          image: participating-function:1.0
          resources:
            requests: { cpu: "2", memory: 1Gi }
            limits: { cpu: "2", memory: 1Gi }
          volumeMounts:
            - { name: socket, mountPath: /run/mb2u }
      volumes:
        - name: config
          configMap: { name: mb2u-pair }
        - name: cluster
          secret: { secretName: mb2u-cluster, defaultMode: 288 }  # 0440
        - name: socket
          emptyDir: { medium: Memory }
        # The state is in etcd, so this volume need not persist. It holds up to 1 GiB of history, which ends with the pod.
        - name: state
          emptyDir: {}

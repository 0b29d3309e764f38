# An active and a standby pod of a participating function. The pod whose mb2u is active gets the traffic. It needs
# Kubernetes 1.30 or later. Set both images, etcd's addresses and the server's health URL, and create the secret first:
#   openssl rand -hex 32 > cluster.secret
#   kubectl create secret generic mb2u-cluster --from-file=cluster.secret --from-file=etcd.password \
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
    user = "mb2u"
    password_file = "/etc/mb2u-cluster/etcd.password"
    health_url = "http://127.0.0.1:8080/health"
    kubernetes_service = "participating-function"
---
# This Service has no selector. The active mb2u writes its EndpointSlice, so the traffic follows the election.
apiVersion: v1
kind: Service
metadata:
  name: participating-function
spec:
  ports:
    - { name: media, port: 5004, protocol: UDP }
    - { name: floor, port: 5005, protocol: UDP }
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: participating-function
---
# mb2u may read that one Service, and write its one EndpointSlice.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: participating-function
rules:
  - apiGroups: [""]
    resources: [services]
    resourceNames: [participating-function]
    verbs: [get]
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    resourceNames: [participating-function-mb2u]
    verbs: [get, create, patch, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: participating-function
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: participating-function }
subjects:
  - { kind: ServiceAccount, name: participating-function }
---
# A drain evicts one pod at a time, and only while the other one is ready.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: participating-function
spec:
  minAvailable: 1
  selector:
    matchLabels:
      app: participating-function
---
# This headless Service lets Prometheus find both pods.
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
  # Neither pod waits for the other to start. An update still replaces one pod at a time.
  podManagementPolicy: Parallel
  minReadySeconds: 10
  selector:
    matchLabels:
      app: participating-function
  template:
    metadata:
      labels:
        app: participating-function
    spec:
      serviceAccountName: participating-function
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
          env:
            - { name: POD_IP, valueFrom: { fieldRef: { fieldPath: status.podIP } } }
            - { name: NODE_NAME, valueFrom: { fieldRef: { fieldPath: spec.nodeName } } }
          ports:
            - name: metrics
              containerPort: 9469
          # The memory is twice what 10,000 groups with 200,000 members need at their peak.
          resources:
            requests: { cpu: "2", memory: 800Mi }
            limits: { cpu: "2", memory: 800Mi }
          # This probes /live, because the server starts only after it has succeeded.
          startupProbe:
            httpGet: { path: /live, port: metrics }
            periodSeconds: 1
            failureThreshold: 60
          # The pod is ready if it is active or could become active. Readiness does not steer the traffic.
          readinessProbe:
            httpGet: { path: /available, port: metrics }
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 3
          livenessProbe:
            httpGet: { path: /live, port: metrics }
            timeoutSeconds: 3
            failureThreshold: 3
          # A native sidecar gets SIGTERM only once the server has exited, but this hook runs when the pod is deleted.
          lifecycle:
            preStop:
              exec:
                command: [mb2u, ctl, --control-socket, /run/mb2u/api, step-down, --if-active]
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
          # The server keeps running until the traffic has moved to the other pod.
          lifecycle:
            preStop:
              sleep: { seconds: 3 }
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
        # The state is in etcd, so this volume need not persist. It holds up to 1 GiB of history, which ends with
        # the pod.
        - name: state
          emptyDir: {}

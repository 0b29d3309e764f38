# mb2u as a sidecar of a participating function. Set both images, and make the secret first:
#   kubectl create secret generic mb2u-keys --from-file=spk.toml
apiVersion: v1
kind: ConfigMap
metadata:
  name: mb2u
data:
  # The participating function creates bearers, calls and their keys through the API.
  mb2u.toml: |
    [runtime]
    state_dir = "/var/lib/mb2u/state"
    control_socket = "/run/mb2u/api"
    metrics = "0.0.0.0:9469"

    [keys.spk]
    file = "/etc/mb2u-keys/spk.toml"
---
apiVersion: v1
kind: Service
metadata:
  name: participating-function
spec:
  clusterIP: None
  selector:
    app: participating-function
  ports:
    - name: metrics
      port: 9469
---
# This is a StatefulSet, because the record of used nonces must follow the pod.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: participating-function
spec:
  serviceName: participating-function
  replicas: 1
  selector:
    matchLabels:
      app: participating-function
  template:
    metadata:
      labels:
        app: participating-function
    spec:
      # Both containers run as the same user, because the control socket has mode 0600.
      securityContext:
        runAsUser: 10001
        runAsNonRoot: true
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      initContainers:
        # A native sidecar starts before the server and stops after it.
        - name: mb2u
          image: mb2u:0.2.0
          restartPolicy: Always
          args: [run, --config, /etc/mb2u/mb2u.toml, --log-format, json]
          ports:
            - name: metrics
              containerPort: 9469
          # Under the static CPU manager, a container gets exclusive cores if it requests whole cores and every
          # container's requests equal its limits. mb2u starts one worker per core. The memory is twice what
          # 10,000 groups with 200,000 members need.
          resources:
            requests: { cpu: "2", memory: 512Mi }
            limits: { cpu: "2", memory: 512Mi }
          startupProbe:
            httpGet: { path: /ready, port: metrics }
            periodSeconds: 1
            failureThreshold: 60
          readinessProbe:
            httpGet: { path: /ready, port: metrics }
            timeoutSeconds: 3
          livenessProbe:
            httpGet: { path: /live, port: metrics }
            timeoutSeconds: 3
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - { name: config, mountPath: /etc/mb2u, readOnly: true }
            - { name: keys, mountPath: /etc/mb2u-keys, readOnly: true }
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
          configMap: { name: mb2u }
        - name: keys
          secret: { secretName: mb2u-keys, defaultMode: 288 }  # 0440
        - name: socket
          emptyDir: { medium: Memory }
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOncePod]
        # The history of talk bursts uses this volume too, and leaves 256 MiB of it free.
        resources:
          requests: { storage: 1Gi }

# Three secured nodes. Build the image from ops/docker/Dockerfile, name it below, and then:
#   rowhouse certificates certificates rowhouse
#   kubectl create secret generic rowhouse-tls --from-file certificates/node
#   kubectl create secret generic rowhouse --from-literal token=$(rowhouse token) --from-literal origin=URL
#   kubectl apply -f ops/kubernetes/rowhouse.yaml
apiVersion: v1
kind: Service
metadata:
  name: rowhouse
spec:
  selector: { app: rowhouse }
  ports:
    - { name: grpc, port: 7400 }
    - { name: sql, port: 7401 }
    - { name: http, port: 7402 }
---
# Nodes find each other here. None is ready until a majority has met.
apiVersion: v1
kind: Service
metadata:
  name: rowhouse-nodes
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: { app: rowhouse }
  ports:
    - { name: grpc, port: 7400 }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: rowhouse
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: rowhouse }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: rowhouse
spec:
  serviceName: rowhouse-nodes
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app: rowhouse }
  template:
    metadata:
      labels: { app: rowhouse }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "7402" }
    spec:
      # Those variables would start with ROWHOUSE_, as the node's own do.
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext: { runAsNonRoot: true, fsGroup: 10001, fsGroupChangePolicy: OnRootMismatch }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app: rowhouse }
      containers:
        - name: rowhouse
          image: rowhouse:0.1.0
          # The first pod founds the cluster, unless another answers.
          command:
            - sh
            - -c
            - |
              seeds=rowhouse-0.rowhouse-nodes:7400,rowhouse-1.rowhouse-nodes:7400,rowhouse-2.rowhouse-nodes:7400
              if [ "$POD_NAME" != rowhouse-0 ] || rowhouse status --node $seeds >/dev/null 2>&1; then
                export ROWHOUSE_JOIN=$seeds
              fi
              exec rowhouse node --listen 0.0.0.0:7400 --advertise "$POD_IP:7400"
          env:
            - { name: POD_NAME, valueFrom: { fieldRef: { fieldPath: metadata.name } } }
            - { name: POD_IP, valueFrom: { fieldRef: { fieldPath: status.podIP } } }
            - { name: ROWHOUSE_ORIGIN, valueFrom: { secretKeyRef: { name: rowhouse, key: origin } } }
            - { name: ROWHOUSE_TOKEN, valueFrom: { secretKeyRef: { name: rowhouse, key: token } } }
            - { name: ROWHOUSE_TLS, value: /secrets }
            - { name: ROWHOUSE_MEMORY, value: 1GiB }
            - { name: ROWHOUSE_LOG_FORMAT, value: json }
          ports:
            - { name: grpc, containerPort: 7400 }
            - { name: gossip, containerPort: 7400, protocol: UDP }
            - { name: sql, containerPort: 7401 }
            - { name: http, containerPort: 7402 }
          startupProbe: { httpGet: { path: /health, port: http }, periodSeconds: 2, failureThreshold: 90 }
          livenessProbe: { httpGet: { path: /health, port: http }, timeoutSeconds: 5 }
          readinessProbe: { httpGet: { path: /ready, port: http }, periodSeconds: 2 }
          resources:
            requests: { cpu: "1", memory: 2Gi }
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: tls, mountPath: /secrets, readOnly: true }
      volumes:
        - { name: tls, secret: { secretName: rowhouse-tls, defaultMode: 0440 } }
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 10Gi }

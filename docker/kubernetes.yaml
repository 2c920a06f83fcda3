# Identical servers that each hold every map. It needs the Secret and the volume claim named below.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: splathloc
spec:
  replicas: 2
  selector:
    matchLabels: {app: splathloc}
  template:
    metadata:
      labels: {app: splathloc}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9464"}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30  # more than drain_seconds
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: splathloc
          image: splathloc:cpu
          env:
            - {name: SPLATHLOC_TOKEN_FILE, value: /etc/splathloc/tokens}
            - {name: SPLATHLOC_MAX_CONNECTION_AGE_SECONDS, value: "300"}  # so that clients find new pods
          ports:
            - {name: grpc, containerPort: 50051}
            - {name: metrics, containerPort: 9464}
          resources:
            limits: {cpu: "4", memory: 4Gi}
          startupProbe:  # health is NOT_SERVING until the maps are loaded
            grpc: {port: 50051}
            periodSeconds: 5
            failureThreshold: 120
          readinessProbe:
            grpc: {port: 50051}
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe:
            grpc: {port: 50051}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: maps, mountPath: /maps, readOnly: true}
            - {name: tokens, mountPath: /etc/splathloc, readOnly: true}  # a subPath would get no updates
            - {name: scratch, mountPath: /tmp}
      volumes:
        - name: maps
          persistentVolumeClaim: {claimName: splathloc-maps, readOnly: true}
        - name: tokens
          secret: {secretName: splathloc-tokens}
        - name: scratch
          emptyDir: {}
---
apiVersion: v1
kind: Service
metadata:
  name: splathloc
spec:
  clusterIP: None  # the client then takes the pods in turn; one virtual address would pin it to one pod
  selector: {app: splathloc}
  ports:
    - {name: grpc, port: 50051, appProtocol: grpc}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: splathloc
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: splathloc}

# First: python -m upsweep.deploy.pod secret | kubectl create -f -
apiVersion: apps/v1
kind: Deployment
metadata:
  name: upsweep-scheduler
spec:
  replicas: 1
  selector:
    matchLabels: {app: upsweep, component: scheduler}
  strategy: {type: Recreate}
  template:
    metadata:
      labels: {app: upsweep, component: scheduler}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: scheduler
          image: registry.example.org/upsweep:0.1.0
          command: [python, -m, upsweep.deploy.pod, scheduler, --port, "8786", --dashboard-address, "127.0.0.1:8787"]
          envFrom:
            - secretRef: {name: upsweep-keys}
          ports:
            - {name: scheduler, containerPort: 8786}
          readinessProbe:
            tcpSocket: {port: scheduler}
          resources:
            requests: {cpu: "1", memory: 4Gi}
            limits: {memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: tmp, emptyDir: {}}
---
apiVersion: v1
kind: Service
metadata:
  name: upsweep-scheduler
spec:
  selector: {app: upsweep, component: scheduler}
  ports:
    - {name: scheduler, port: 8786, targetPort: scheduler}
---
# A second fence, beside the keys.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: upsweep
spec:
  podSelector:
    matchLabels: {app: upsweep}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app: upsweep}

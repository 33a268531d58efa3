apiVersion: apps/v1
kind: Deployment
metadata:
  name: upsweep-worker
spec:
  replicas: 4
  selector:
    matchLabels: {app: upsweep, component: worker}
  template:
    metadata:
      labels: {app: upsweep, component: worker}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: worker
          image: registry.example.org/upsweep:0.1.0
          command: [dask, worker, "tls://upsweep-scheduler:8786"]
          args: [--nthreads, "1", --memory-limit, $(MEMORY_LIMIT), --worker-class, upsweep.deploy.worker.Worker]
          env:
            # Dask would divide it by the cores of the whole node.
            - name: MEMORY_LIMIT
              valueFrom: {resourceFieldRef: {resource: limits.memory}}
          envFrom:
            - secretRef: {name: upsweep-keys}
            - secretRef: {name: upsweep-storage, optional: true}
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

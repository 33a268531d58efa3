# First: kubectl create configmap upsweep-campaign --from-file=campaign.toml
apiVersion: batch/v1
kind: Job
metadata:
  name: upsweep-campaign
spec:
  # A new try resumes. It would not mend a refusal (2) or granules that failed (3).
  backoffLimit: 6
  podFailurePolicy:
    rules:
      - action: FailJob
        onExitCodes: {operator: In, values: [2, 3]}
  template:
    metadata:
      labels: {app: upsweep, component: campaign}
    spec:
      restartPolicy: Never
      initContainers:
        - name: wait-for-scheduler
          image: registry.example.org/upsweep:0.1.0
          command: [python, -c, "import distributed; distributed.Client('tls://upsweep-scheduler:8786', timeout=600).close()"]
          envFrom:
            - secretRef: {name: upsweep-keys}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: campaign
          image: registry.example.org/upsweep:0.1.0
          command: [upsweep, run, /campaign/campaign.toml, --cluster, "tls://upsweep-scheduler:8786"]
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
            - {name: campaign, mountPath: /campaign, readOnly: true}
      volumes:
        - {name: tmp, emptyDir: {}}
        - {name: campaign, configMap: {name: upsweep-campaign}}

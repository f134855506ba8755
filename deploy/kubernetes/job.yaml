# One agent in each pod of an Indexed Job. See docs/containers.md#kubernetes. The token's Secret is made by hand:
#
#   openssl rand -hex 24 | tr -d '\n' | kubectl create secret generic tsrun --from-file=token=/dev/stdin
#   kubectl apply -f deploy/kubernetes/job.yaml
apiVersion: v1
kind: Service
metadata:
  name: tsrun
spec:
  # Headless: it only gives each pod a name, such as tsrun-0.tsrun.
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: tsrun
  ports:
    - name: rendezvous
      port: 29400
---
apiVersion: batch/v1
kind: Job
metadata:
  name: tsrun
spec:
  completionMode: Indexed
  # Both of these, and --nnodes below, are the number of nodes.
  completions: 2
  parallelism: 2
  # For pods that are lost. A worker that fails is restarted inside its pod. All pods exit when pod 0 is lost, so each
  # has a limit of its own: one limit for the Job would be spent by a single loss.
  backoffLimitPerIndex: 4
  maxFailedIndexes: 0
  podFailurePolicy:
    rules:
      - action: Ignore
        onPodConditions:
          - type: DisruptionTarget
            status: "True"
      # When pod 0 is evicted, every pod exits with its 143 (SIGTERM). That is no failure of theirs.
      - action: Ignore
        onExitCodes:
          operator: In
          values: [143]
      # A mistake in tsrun's flags will not mend itself.
      - action: FailJob
        onExitCodes:
          operator: In
          values: [2]
  template:
    metadata:
      labels:
        app.kubernetes.io/name: tsrun
    spec:
      subdomain: tsrun
      restartPolicy: Never
      # Longer than tsrun's --shutdown-timeout, so that workers get to save.
      terminationGracePeriodSeconds: 40
      automountServiceAccountToken: false
      # Otherwise a Service named tsrun-something would set variables that begin with TSRUN_.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 1000
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: tsrun
          # Build the Dockerfile, push the image, and put its name here.
          image: registry.example/tsrun:0.1.0
          args:
            - --nnodes=2
            - --node-rank=$(NODE_INDEX)
            - --rdzv-endpoint=tsrun-0.tsrun:29400
            - --max-restarts=3
            - --nproc-per-node=1
            - /opt/tsrun/examples/fashion-mnist/train.ts
            - --checkpoint-dir=/job/checkpoints
          env:
            - name: NODE_INDEX
              valueFrom:
                fieldRef:
                  fieldPath: metadata.annotations['batch.kubernetes.io/job-completion-index']
            - name: TSRUN_TOKEN
              valueFrom:
                secretKeyRef:
                  name: tsrun
                  key: token
          ports:
            - name: rendezvous
              containerPort: 29400
          resources:
            requests:
              cpu: "1"
              memory: 1Gi
            limits:
              memory: 2Gi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - { name: work, mountPath: /job }
            - { name: tmp, mountPath: /tmp }
            - { name: shm, mountPath: /dev/shm }
      volumes:
        # Checkpoints go with the pod. To keep them, put a ReadWriteMany persistentVolumeClaim here.
        - { name: work, emptyDir: {} }
        - { name: tmp, emptyDir: {} }
        # Workers of one pod exchange gradients through it.
        - { name: shm, emptyDir: { medium: Memory } }

# A DaskJob for the Dask operator: it starts a cluster, runs one suite, and removes the cluster.
# Before `kubectl apply -f deploy/kubernetes.yaml`, set the image and the store, and make a Secret
# named radiowl-s3 that holds AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: radiowl
spec:
  job:
    spec:
      restartPolicy: Never  # The script below tries again where that can help.
      containers:
        - name: job
          image: radiowl:latest
          imagePullPolicy: IfNotPresent
          # The operator sets DASK_SCHEDULER_ADDRESS. The job ends with radiowl's own status. Bad input (2) and
          # a suite that has not converged (3) would end the same way again. Other failures resume the store.
          command: [sh, -c]
          args:
            - |
              for attempt in 1 2 3 4 5; do
                radiowl run paper -o s3://my-bucket/paper.zarr --scheduler "$DASK_SCHEDULER_ADDRESS" --wait 600
                status=$?
                echo "Attempt $attempt: radiowl exited with $status"
                case $status in 0 | 2 | 3) break ;; esac
                sleep 30
              done
              exit $status
          envFrom:
            - secretRef: { name: radiowl-s3 }
          resources:
            requests: { cpu: "1", memory: 4Gi }
  cluster:
    spec:
      worker:
        replicas: 16
        spec:
          containers:
            - name: worker
              image: radiowl:latest
              imagePullPolicy: IfNotPresent
              args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "1", --memory-limit, 3GiB]
              envFrom:
                - secretRef: { name: radiowl-s3 }
              resources:
                requests: { cpu: "1", memory: 3Gi }
                limits: { memory: 3Gi }
      scheduler:
        spec:
          containers:
            - name: scheduler
              image: radiowl:latest
              imagePullPolicy: IfNotPresent
              args: [dask, scheduler, --dashboard-address, "127.0.0.1:8787"]
              ports:
                - { name: tcp-comm, containerPort: 8786, protocol: TCP }
              readinessProbe:
                tcpSocket: { port: tcp-comm }
              resources:
                requests: { cpu: "1", memory: 2Gi }
        service:
          type: ClusterIP  # Never expose it: a scheduler runs anyone's code.
          selector:
            dask.org/cluster-name: radiowl
            dask.org/component: scheduler
          ports:
            - { name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm }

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
      restartPolicy: OnFailure  # The same command resumes the store.
      containers:
        - name: job
          image: radiowl:latest
          imagePullPolicy: IfNotPresent
          # The operator sets DASK_SCHEDULER_ADDRESS. Status 2 and 3 would not change on a restart.
          command: [sh, -c]
          args:
            - >-
              radiowl run paper -o s3://my-bucket/paper.zarr --scheduler "$DASK_SCHEDULER_ADDRESS" --wait 600;
              status=$?; echo "radiowl exited with $status"; [ $status -ne 1 ] && [ $status -le 3 ]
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

# An idle pod on the study's volume, to copy the results from once the job has ended. Set its `image` as in rayjob.yaml.
#   kubectl apply -f deploy/fetch.yaml && kubectl wait --for=condition=Ready pod/ggt-lab-fetch
#   kubectl cp ggt-lab-fetch:/data/threshold-waterfall threshold-waterfall
#   kubectl delete -f deploy/fetch.yaml
apiVersion: v1
kind: Pod
metadata:
  name: ggt-lab-fetch
spec:
  restartPolicy: Never
  securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000}
  containers:
    - name: idle
      image: ggt-lab:0.1.0
      command: [sleep, "3600"]
      volumeMounts:
        - {name: data, mountPath: /data, readOnly: true}
  volumes:
    - name: data
      persistentVolumeClaim: {claimName: ggt-lab-data}

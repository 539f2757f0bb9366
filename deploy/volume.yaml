# Where rayjob.yaml keeps its study. It outlives the job: deleting this claim deletes the study.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: ggt-lab-data
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 5Gi}

# A study as a job of KubeRay 1.5.1 or later. Put it in protocols/, build the image, and push it where your cluster can
# pull it. Then set both `image` lines below, and the study and its --out in `entrypoint`.
#   kubectl apply -f deploy/volume.yaml
#   kubectl apply -f deploy/rayjob.yaml
#   kubectl logs -f job/ggt-lab-study
# Its pods end with it, so fetch.yaml fetches the results.
# A RayJob that has finished or failed never runs again. To resume or extend its study, delete the job and apply it anew:
#   kubectl delete -f deploy/rayjob.yaml && kubectl apply -f deploy/rayjob.yaml
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: ggt-lab-study
spec:
  entrypoint: >-
    ggt-lab simulate /home/lab/protocols/figures/threshold-waterfall.yaml
    --address auto --out /data/threshold-waterfall
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions: {mode: token}   # KubeRay makes the secret, and hands it to every pod
    headGroupSpec:
      serviceType: ClusterIP
      rayStartParams: {num-cpus: "0", disable-usage-stats: "true"}
      template:
        spec:
          securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000}
          containers:
            - name: head
              image: ggt-lab:0.1.0
              env:
                - {name: RAY_USAGE_STATS_ENABLED, value: "0"}
                - {name: RAY_USAGE_STATS_REPORT_URL, value: "off"}
              resources:
                limits: {cpu: "2", memory: 4Gi}
              volumeMounts:
                - {name: data, mountPath: /data}
          volumes:
            - name: data
              persistentVolumeClaim: {claimName: ggt-lab-data}
    workerGroupSpecs:
      - groupName: workers
        replicas: 2
        minReplicas: 2
        maxReplicas: 2
        rayStartParams: {}
        template:
          spec:
            securityContext: {runAsNonRoot: true, runAsUser: 1000}
            containers:
              - name: worker
                image: ggt-lab:0.1.0
                env:
                  - {name: RAY_USAGE_STATS_ENABLED, value: "0"}
                  - {name: RAY_USAGE_STATS_REPORT_URL, value: "off"}
                resources:
                  limits: {cpu: "4", memory: 4Gi}

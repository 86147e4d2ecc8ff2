# Before you apply this example, set `image` and create the secret:
#   kubectl create secret generic atlas-audit --from-file=atlas --from-file=webhook --from-file=http
apiVersion: v1
kind: ConfigMap
metadata:
  name: atlas-audit
data:
  config.toml: |
    log_format = "json"

    [organizations.main]
    client_id = "mdb_sa_id_0123456789abcdef01234567"
    client_secret_file = "secrets/atlas"

    [webhooks.default]
    url_file = "secrets/webhook"

    [http]
    listen = "0.0.0.0:9464"
    token_file = "secrets/http"
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: atlas-audit
spec:
  # Use block storage, because SQLite's locks are not reliable on a network file system.
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 5Gi}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: atlas-audit
spec:
  # The database allows only one writer, so the old pod must stop before the new one starts.
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app: atlas-audit}
  template:
    metadata:
      labels: {app: atlas-audit}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: atlas-audit
          image: atlas-audit:0.3.0
          ports:
            - {name: http, containerPort: 9464}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          resources:
            requests: {cpu: 50m, memory: 64Mi}
            limits: {memory: 512Mi}
          startupProbe:
            exec: {command: [/usr/bin/atlas-audit, healthcheck]}
            periodSeconds: 10
            timeoutSeconds: 10
            failureThreshold: 90
          livenessProbe:
            exec: {command: [/usr/bin/atlas-audit, healthcheck]}
            periodSeconds: 60
            timeoutSeconds: 20
          # This probe avoids /readyz, which fails while Atlas cannot be read. That would make the site and the
          # metrics unreachable just when you need them.
          readinessProbe:
            httpGet: {path: /healthz, port: http}
          volumeMounts:
            - {name: settings, mountPath: /etc/atlas-audit, readOnly: true}
            - {name: history, mountPath: /var/lib/atlas-audit}
      volumes:
        - name: history
          persistentVolumeClaim: {claimName: atlas-audit}
        - name: settings
          projected:
            defaultMode: 0440
            sources:
              - configMap: {name: atlas-audit}
              - secret:
                  name: atlas-audit
                  items:
                    - {key: atlas, path: secrets/atlas}
                    - {key: webhook, path: secrets/webhook}
                    - {key: http, path: secrets/http}
---
apiVersion: v1
kind: Service
metadata:
  name: atlas-audit
spec:
  selector: {app: atlas-audit}
  ports:
    - {name: http, port: 9464, targetPort: http}

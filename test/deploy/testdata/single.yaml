# One pod, without Redis or any secret.
replicas: 1
secrets: {existingSecret: ""}
disruptionBudget: {enabled: false}
records: {size: 500Mi, storageClassName: local}

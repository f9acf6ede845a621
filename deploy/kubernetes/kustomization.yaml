apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [deployment.yaml, service.yaml, disruption-budget.yaml]
images:
  - name: brokerd
    # Where you pushed the image.
    newName: registry.example.com/brokerd
    newTag: 0.2.0
# The ConfigMap is named after its content, so a changed config rolls the pods.
configMapGenerator:
  - name: brokerd
    files: [brokerd.toml]

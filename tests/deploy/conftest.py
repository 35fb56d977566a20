import shutil

_NEEDS = {
    "test_with_compose.py": ["docker-compose"],
    "test_with_kubernetes.py": ["etcd", "kube-apiserver", "kubectl", "openssl"],
}
collect_ignore = [name for name, programs in _NEEDS.items() if not all(map(shutil.which, programs))]

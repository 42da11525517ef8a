#!/usr/bin/env bash
# Make the TLS files of one cluster in FOLDER, and the Dask configuration that requires them.
# Whoever holds member.key can run code on the cluster.
set -euo pipefail
if [ $# -ne 1 ] || [ -e "$1/member.key" ]; then
    echo "Usage: $0 FOLDER, where FOLDER holds no certificates yet." >&2
    exit 2
fi
umask 077
mkdir -p "$1"
cd "$1"

new=(openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 365)
"${new[@]}" -subj "/CN=l1pk cluster" -keyout ca.key -out ca.pem \
    -addext "keyUsage=critical,keyCertSign"
"${new[@]}" -subj "/CN=l1pk member" -keyout member.key -out member.pem -CA ca.pem -CAkey ca.key \
    -addext "basicConstraints=critical,CA:FALSE"
# Without the authority's key, nobody can add a member later.
rm ca.key

here=${PWD//\'/\'\'}
cat >dask.yaml <<YAML
distributed:
  comm:
    default-scheme: tls
    require-encryption: true
    tls:
      ca-file: '$here/ca.pem'
      scheduler: &member
        cert: '$here/member.pem'
        key: '$here/member.key'
      worker: *member
      client: *member
YAML
echo "On every machine: export DASK_CONFIG=$PWD/dask.yaml"

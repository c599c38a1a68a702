#!/usr/bin/env bash
# Run Beam's Flink job server with an embedded Flink. Needs Java 17 and Maven.
#
#   job-server.sh STATE_FOLDER [job server options]
#
# Checkpoints go to STATE_FOLDER/checkpoints. Settings, all optional:
#   JOB_PORT (8099), ARTIFACT_PORT (8098), FLINK_REST_PORT (8081), JAVA_OPTIONS (-Xmx2g),
#   FLINK_JARS (STATE_FOLDER/jars; fetched from Maven if the folder does not exist),
#   RESTORE_FROM (a savepoint or chk-N folder, from which every job then starts; set it for
#     `subtle run` as well),
#   DROP_REMOVED_STEPS (false; true discards the saved state of steps that the job lacks).
#
# Beam's Java services take no password and listen on every interface, whatever --job-host says.
# Whoever reaches them can run code here, so keep this machine behind a firewall.
set -euo pipefail

here=$(cd "$(dirname "$0")" && pwd)
mkdir -p "${1:?usage: job-server.sh STATE_FOLDER [job server options]}"
state=$(cd "$1" && pwd)
shift

jars=${FLINK_JARS:-$state/jars}
"$here/fetch-jars.sh" "$jars"

mkdir -p "$state/conf"
{
  cat "$here/config.yaml"
  echo "rest.bind-port: \"${FLINK_REST_PORT:-8081}\""
  echo "execution.checkpointing.dir: \"file://$state/checkpoints\""
  echo "execution.checkpointing.savepoint-dir: \"file://$state/savepoints\""
  # Beam's own --savepoint_path is ignored by an embedded Flink.
  [[ -z ${RESTORE_FROM:-} ]] || echo "execution.state-recovery.path: \"$RESTORE_FROM\""
  echo "execution.state-recovery.ignore-unclaimed-state: ${DROP_REMOVED_STEPS:-false}"
} >"$state/conf/config.yaml"

read -ra java_options <<<"${JAVA_OPTIONS:--Xmx2g}"
# Flink's serializers reach into these packages, which Java 17 closes by default.
for package in java.lang java.nio java.util java.util.concurrent; do
  java_options+=("--add-opens=java.base/$package=ALL-UNNAMED")
done

exec java "${java_options[@]}" -cp "$jars/*" org.apache.beam.runners.flink.FlinkJobServerDriver \
  --job-host 127.0.0.1 --job-port "${JOB_PORT:-8099}" --artifact-port "${ARTIFACT_PORT:-8098}" \
  --expansion-port -1 --artifacts-dir "$state/artifacts" --flink-conf-dir "$state/conf" "$@"

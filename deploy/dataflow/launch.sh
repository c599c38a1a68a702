#!/usr/bin/env bash
# Set up, build, start and update subtle as a Dataflow Flex Template. Needs gcloud and Docker.
#
#   launch.sh setup     make the workers' account, and grant it what these settings need
#   launch.sh build     build and push the image, and write the template
#   launch.sh start     start the job
#   launch.sh update    replace the running job, and keep its tests
#
# Settings come from the environment:
#   PROJECT, REGION
#   BUCKET          a bucket for this job alone, without gs://
#   IMAGE           REGION-docker.pkg.dev/PROJECT/REPOSITORY/subtle:TAG, a new tag for each build
#   CONFIG          gs://.../subtle.toml
#   INPUTS, OUTPUTS addresses, with spaces between them. Give a webhook as named://NAME
#   DEAD_LETTERS    the same; optional
#   SECRET          the name of a secret in Secret Manager, for the workers; optional
#   JOB             the job's name (subtle)
# Arguments after start or update go to `gcloud dataflow flex-template run`.
set -euo pipefail

: "${PROJECT:?}" "${REGION:?}" "${BUCKET:?}" "${IMAGE:?}" "${CONFIG:?}" "${INPUTS:?}" "${OUTPUTS:?}"
job=${JOB:-subtle}
account=$job-worker@$PROJECT.iam.gserviceaccount.com
template=gs://$BUCKET/templates/$job.json
root=$(cd "$(dirname "$0")/../.." && pwd)

fail() {
  echo "launch.sh: $1" >&2
  exit 2
}

# grant ROLE COMMAND... RESOURCE
grant() {
  gcloud "${@:2:$#-2}" add-iam-policy-binding "${@: -1}" --project="$PROJECT" \
    --member="serviceAccount:$account" --role="roles/$1" >/dev/null
}

bucket_of() {
  local path=${1#gs://}
  echo "gs://${path%%/*}"
}

# pubsub_name KIND pubsub://PROJECT/NAME
pubsub_name() {
  local path=${2#pubsub://}
  echo "projects/${path%%/*}/$1/${path#*/}"
}

setup() {
  local url inputs sinks host project repository
  gcloud iam service-accounts describe "$account" --project="$PROJECT" >/dev/null 2>&1 ||
    gcloud iam service-accounts create "$job-worker" --project="$PROJECT"
  # The only role on the whole project. Every other is on one resource.
  gcloud projects add-iam-policy-binding "$PROJECT" --member="serviceAccount:$account" \
    --role=roles/dataflow.worker --condition=None >/dev/null
  grant storage.objectAdmin storage buckets "gs://$BUCKET"
  grant storage.objectViewer storage buckets "$(bucket_of "$CONFIG")"
  IFS=/ read -r host project repository _ <<<"$IMAGE"
  grant artifactregistry.reader artifacts repositories \
    "projects/$project/locations/${host%-docker.pkg.dev}/repositories/$repository"
  [[ -z ${SECRET:-} ]] || grant secretmanager.secretAccessor secrets "$SECRET"

  read -ra inputs <<<"$INPUTS"
  for url in "${inputs[@]}"; do
    if [[ $url == pubsub://* ]]; then
      grant pubsub.subscriber pubsub subscriptions "$(pubsub_name subscriptions "$url")"
      grant pubsub.viewer pubsub subscriptions "$(pubsub_name subscriptions "$url")"
    fi
  done
  read -ra sinks <<<"$OUTPUTS ${DEAD_LETTERS:-}"
  for url in "${sinks[@]}"; do
    case $url in
      pubsub://*) grant pubsub.publisher pubsub topics "$(pubsub_name topics "$url")" ;;
      gs://*) grant storage.objectUser storage buckets "$(bucket_of "$url")" ;;
    esac
  done
}

# The digest that the registry has under IMAGE, or nothing.
digest() {
  gcloud artifacts docker images describe "$IMAGE" --project="$PROJECT" \
    --format='value(image_summary.digest)' 2>/dev/null || true
}

build() {
  # A running job pulls its image whenever it adds a worker, and would mix two releases.
  [[ -z $(digest) ]] || fail "$IMAGE exists, and a running job may use it. Give IMAGE a new tag."
  docker build --platform linux/amd64 --file "$root/deploy/Dockerfile" --target worker \
    --tag "$IMAGE" "$root"
  docker push "$IMAGE"
  gcloud dataflow flex-template build "$template" --project="$PROJECT" --image="$IMAGE" \
    --sdk-language=PYTHON --metadata-file="$root/deploy/dataflow/metadata.json"
}

start() {
  local url urls found
  read -ra urls <<<"$OUTPUTS ${DEAD_LETTERS:-}"
  for url in "${urls[@]}"; do
    # All who can see the job can read its parameters.
    if [[ $url =~ ^([a-z]+\+)?https?://[^/?]*(@|\?|/.) ]]; then
      fail "An output's URL has a path, query or login. Write named://NAME, and set SUBTLE_OUTPUT_NAME to the URL in SECRET."
    elif [[ $url == named://* && -z ${SECRET:-} ]]; then
      fail "A named:// output needs SECRET, which holds its URL."
    fi
  done
  found=$(digest)
  # ^|^ tells gcloud to split at |, since a Kafka address may have commas.
  local parameters="^|^inputs=$INPUTS|config=$CONFIG|outputs=$OUTPUTS"
  # By its digest, the workers' image stays the same whatever becomes of the tag.
  parameters+="|sdk_container_image=$IMAGE${found:+@$found}"
  [[ -z ${DEAD_LETTERS:-} ]] || parameters+="|dead_letters=$DEAD_LETTERS"
  [[ -z ${SECRET:-} ]] ||
    parameters+="|worker_secrets=projects/$PROJECT/secrets/$SECRET/versions/latest"
  gcloud dataflow flex-template run "$job" --project="$PROJECT" --region="$REGION" \
    --template-file-gcs-location="$template" --service-account-email="$account" \
    --temp-location="gs://$BUCKET/temp" --staging-location="gs://$BUCKET/staging" \
    --enable-streaming-engine --parameters="$parameters" "$@"
}

case ${1:-} in
  setup) setup ;;
  build) build ;;
  start) start "${@:2}" ;;
  update) start --update "${@:2}" ;;
  *)
    echo "usage: launch.sh setup|build|start|update" >&2
    exit 2
    ;;
esac

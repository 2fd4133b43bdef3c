name: CI

on:
  pull_request:
  push:
    branches: [main]
    tags: ["v*"]

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 120
    # The tests take their tools from Debian, and make namespaces and containers. Overlayfs cannot nest, hence /tmp.
    container:
      image: golang:1.26-bookworm
      options: --privileged --init --volume /tmp --volume /lib/modules:/lib/modules:ro
    steps:
      - uses: actions/checkout@v5
        with:
          # The upgrade tests build the last release from history.
          fetch-depth: 0
          persist-credentials: false
      - uses: actions/setup-node@v5
        with:
          node-version: 24
          package-manager-cache: false
      - run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - run: .ci/run

  build:
    if: github.ref_type == 'tag'
    runs-on: ubuntu-24.04
    timeout-minutes: 20
    container: node:24-bookworm
    outputs:
      image: ${{ steps.name.outputs.image }}
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - name: Name the image
        id: name
        run: |
          version=$(node --print 'require("./package.json").version')
          if [ "$GITHUB_REF_NAME" != "v$version" ]; then
            echo "::error::package.json has version $version, so the tag must be v$version"
            exit 1
          fi
          echo "image=ghcr.io/${GITHUB_REPOSITORY,,}:$version" >>"$GITHUB_OUTPUT"
      - run: npm run release -- --image "$IMAGE"
        env:
          IMAGE: ${{ steps.name.outputs.image }}
      - uses: actions/upload-artifact@v4
        with:
          name: release
          path: dist/release
          compression-level: 0
          if-no-files-found: error

  # The only job that may write, and it runs none of the project's code or dependencies.
  publish:
    needs: [test, build]
    runs-on: ubuntu-24.04
    timeout-minutes: 20
    permissions:
      contents: write
      packages: write
    env:
      GH_REPO: ${{ github.repository }}
      GH_TOKEN: ${{ github.token }}
      IMAGE: ${{ needs.build.outputs.image }}
    steps:
      - uses: actions/download-artifact@v5
        with:
          name: release
      - run: sha256sum --check SHA256SUMS
      - run: skopeo login --username "$GITHUB_ACTOR" --password-stdin ghcr.io <<<"$GH_TOKEN"
      # The image goes first, so that no manifest names an image that is not there.
      - run: skopeo copy --all --preserve-digests oci-archive:podwire-image.tar "docker://$IMAGE"
      - name: Create the release
        run: |
          digest=$(skopeo inspect --raw "docker://$IMAGE" | sha256sum | cut -d' ' -f1)
          flags=(--verify-tag --notes "Image: \`$IMAGE@sha256:$digest\`")
          if [[ "$GITHUB_REF_NAME" == *-* ]]; then flags+=(--prerelease); fi
          gh release create "$GITHUB_REF_NAME" "${flags[@]}" ./*

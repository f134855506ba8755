# tsrun, its engine and its examples. See docs/containers.md.
ARG NODE_IMAGE=node:24-bookworm-slim

FROM ${NODE_IMAGE} AS build
# The compiler is for the shared-memory addon.
RUN apt-get update && apt-get install --yes --no-install-recommends gcc libc6-dev
WORKDIR /opt/tsrun
COPY . .
RUN npm ci --no-audit --no-fund && npm prune --omit=dev --ignore-scripts --no-audit --no-fund

FROM ${NODE_IMAGE}
# WebGPU needs the Vulkan loader. Mesa has the AMD and Intel drivers, and the layer that gives each worker its own GPU.
# NVIDIA's driver comes from the host if the variable asks for graphics, and needs libegl1 and libxext6.
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility,graphics
RUN apt-get update && apt-get install --yes --no-install-recommends libvulkan1 mesa-vulkan-drivers libegl1 libxext6 tini \
  && rm -rf /var/lib/apt/lists/*
WORKDIR /opt/tsrun
COPY --from=build /opt/tsrun/package.json /opt/tsrun/LICENSE ./
COPY --from=build /opt/tsrun/node_modules node_modules
COPY --from=build /opt/tsrun/native/build native/build
COPY --from=build /opt/tsrun/dist dist
COPY --from=build /opt/tsrun/python python
COPY --from=build /opt/tsrun/examples examples
# With the link at the root, a script in any folder can import the package.
RUN mkdir -p /node_modules/@tsrun /usr/local/bin \
  && ln -s /opt/tsrun /node_modules/@tsrun/elastic \
  && ln -s /opt/tsrun/dist/tsrun.js /usr/local/bin/tsrun \
  && ln -s /opt/tsrun/dist/tsrunctl.js /usr/local/bin/tsrunctl \
  && install -d -o 1000 -g 1000 /job

# The base image's user "node", by number so that Kubernetes can tell that it is not root.
USER 1000:1000
WORKDIR /job
EXPOSE 29400
# As PID 1, tini passes signals to the agent and reaps the processes that dead workers leave behind.
ENTRYPOINT ["tini", "--", "tsrun"]
CMD ["--nproc-per-node", "2", "/opt/tsrun/examples/fashion-mnist/train.ts"]

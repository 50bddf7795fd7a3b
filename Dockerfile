FROM node:24-bookworm-slim AS build
WORKDIR /build
COPY package.json package-lock.json ./
RUN npm ci --ignore-scripts
COPY tsconfig.json buf.gen.yaml ./
COPY scripts scripts
COPY proto proto
COPY src src
RUN node scripts/build.js && npm prune --omit=dev --ignore-scripts

FROM node:24-bookworm-slim
# An application anywhere under /opt can import "destiny-bft" from here.
WORKDIR /opt/node_modules/destiny-bft
COPY --from=build /build/package.json ./
COPY --from=build /build/node_modules node_modules
COPY --from=build /build/dist dist
RUN ln -s "$PWD/dist/cli/main.js" /usr/local/bin/destiny && install -d -o 1000 -g 1000 /destiny
USER 1000:1000
WORKDIR /destiny
EXPOSE 7400 7401
ENTRYPOINT ["destiny"]
CMD ["replica", "--dir", "."]

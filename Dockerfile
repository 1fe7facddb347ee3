FROM node:24-bookworm-slim AS build
RUN npm install --global --ignore-scripts deno@2.9.6
WORKDIR /src
COPY . .
RUN deno install --frozen && deno task compile \
  && packaging/minimal_root /image dist/gumdrop "$(deno eval 'console.log(Deno.execPath())')" \
  && install -d -m 700 -o 65532 -g 65532 /image/var/lib/gumdrop /image/run/gumdrop

FROM scratch
COPY --from=build /image /
USER 65532:65532
# The cache is in the volume, so that the root file system can be read-only.
ENV GUMDROP_CONFIG=/var/lib/gumdrop/gumdrop.toml GUMDROP_CACHE_DIR=/var/lib/gumdrop/.cache
WORKDIR /var/lib/gumdrop
VOLUME /var/lib/gumdrop
EXPOSE 25 465 587 993 995
ENTRYPOINT ["/usr/bin/gumdrop"]
CMD ["serve"]

# Any Debian or Ubuntu base whose python3 is 3.12 or newer will do.
ARG BASE_IMAGE=debian:trixie-slim
FROM ${BASE_IMAGE}

# The compiler stays, for other cases and other processors than those compiled for below.
COPY scripts/gmsh-libraries.txt /tmp/
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        ca-certificates gcc libc6-dev python3-dev python3-venv $(cat /tmp/gmsh-libraries.txt) \
    && rm -rf /var/lib/apt/lists/* /tmp/gmsh-libraries.txt \
    && python3 -m venv /usr/local/caffe-fem \
    && useradd --non-unique --uid 1000 --create-home caffe \
    && install --directory --mode 1777 /data
ENV PATH=/usr/local/caffe-fem/bin:$PATH

# The dependencies have a layer of their own, which a change to the source does not rebuild.
COPY pyproject.toml /tmp/
RUN python -c 'import sys, tomllib; project = tomllib.load(sys.stdin.buffer)["project"]; \
extras = project["optional-dependencies"]; \
print(*project["dependencies"], *extras["solver"], *extras["gis"], sep="\n")' \
        </tmp/pyproject.toml >/tmp/requirements.txt \
    && pip install --no-cache-dir --requirement /tmp/requirements.txt \
    && rm /tmp/pyproject.toml /tmp/requirements.txt

COPY . /tmp/source
RUN pip install --no-cache-dir --no-deps /tmp/source && rm -r /tmp/source

# UCX would otherwise take 4 MB a rank of Docker's 64 MB of /dev/shm.
ENV CAFFE_FEM_CACHE=/usr/local/caffe-fem/cache UCX_TLS=^posix

# Running each demo compiles its forms and kernels. What users compile goes to their own cache.
RUN for demo in /usr/local/caffe-fem/lib/*/site-packages/caffe_fem/bundled/demos/*.toml; do \
        caffe-fem demo "$(basename "$demo" .toml)" --no-figures -o /tmp/demo \
        && rm -r /tmp/demo || exit 1; \
    done \
    && chmod -R a+rX "$CAFFE_FEM_CACHE"

USER 1000
WORKDIR /data
# So that /tmp can be written under `docker run --read-only`.
VOLUME /tmp
CMD ["caffe-fem", "demo"]

# One image for the scheduler, the workers and the command. From the top of the repository:
#   docker build -f deploy/Dockerfile -t l1pk-dask:0.1.0 .
FROM python:3.12-slim

COPY pyproject.toml README.md LICENSE /source/
COPY l1pk_dask /source/l1pk_dask
RUN pip install --no-cache-dir "/source[cluster,s3]" && useradd --create-home --uid 1000 l1pk

# The installation is read-only to this user, so compiled kernels are kept elsewhere.
ENV NUMBA_CACHE_DIR=/tmp/numba
USER 1000
WORKDIR /home/l1pk
CMD ["l1pk", "--help"]

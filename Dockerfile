FROM python:3.11-slim

# Debian packages that a filter in another language needs, such as octave.
ARG PACKAGES=""
RUN if [ -n "$PACKAGES" ]; then \
      apt-get update && apt-get install --yes --no-install-recommends $PACKAGES && rm -rf /var/lib/apt/lists/*; \
    fi

WORKDIR /source
COPY requirements.lock ./
RUN pip install --no-cache-dir -r requirements.lock
COPY Dockerfile README.md pyproject.toml ./
COPY configs configs
COPY filterbed filterbed
RUN pip install --no-cache-dir --no-deps . && useradd --uid 1000 --create-home filterbed && install -d -o 1000 /work

ENV OPENBLAS_NUM_THREADS=1 PYTHONUNBUFFERED=1
USER 1000
WORKDIR /work
ENTRYPOINT ["filterbed"]

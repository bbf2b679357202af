# From the top of the checkout:
#   docker build -f docker/Dockerfile -t ddpgd .
#   docker run --rm ddpgd
#   docker run --rm --init -p 127.0.0.1:8080:8080 ddpgd view
# The steps are in scripts, so that replay.sh can run them without Docker.
FROM dolfinx/dolfinx:v0.11.0

COPY . /opt/ddpgd
RUN /opt/ddpgd/docker/install.sh

USER ddpgd
WORKDIR /home/ddpgd
EXPOSE 8080
ENTRYPOINT ["/opt/ddpgd/docker/entrypoint.sh"]
CMD ["demo"]

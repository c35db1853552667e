<notification xmlns="http://www.ripe.net/rpki/rrdp" version="1" session_id="286ba825-b866-4fcc-a839-cd5548bd7243" serial="4">
  <snapshot uri="https://127.97.132.109:8181/rrdp/286ba825-b866-4fcc-a839-cd5548bd7243/4/3ec60edb87f984ca/snapshot.xml" hash="73977bdaa49e92c698c74da7e33609e7f8cf928cda4aa014d49441f709e4fa16"/>
  <delta serial="4" uri="https://127.97.132.109:8181/rrdp/286ba825-b866-4fcc-a839-cd5548bd7243/4/38d8187b13980b9e/delta.xml" hash="01eb44c42117e778fe88d804c92d3847931d132634186ccabffa273e0493314b"/>
  <delta serial="3" uri="https://127.97.132.109:8181/rrdp/286ba825-b866-4fcc-a839-cd5548bd7243/3/26c47d5b0620c54d/delta.xml" hash="1e203dd7e6cc8da8dea18afe56626e18ef9a503011c7f7dfe86d7f78965deaa0"/>
</notification>
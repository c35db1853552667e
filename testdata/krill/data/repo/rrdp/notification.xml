<notification xmlns="http://www.ripe.net/rpki/rrdp" version="1" session_id="fd550315-14d5-4c83-841c-1cdd75c248bd" serial="9">
  <snapshot uri="https://127.207.80.51:8181/rrdp/fd550315-14d5-4c83-841c-1cdd75c248bd/9/a44eff42b891a132/snapshot.xml" hash="731a7ad9cddb06f2adeec203e07e3c4c4b5d21c8f6553c6b1c3284ce740db8f1"/>
  <delta serial="9" uri="https://127.207.80.51:8181/rrdp/fd550315-14d5-4c83-841c-1cdd75c248bd/9/f4cccda09581b5e1/delta.xml" hash="64ee6de8a1068638440ad1788a51b32233d74781b95fdbdc62e0e4587f786279"/>
  <delta serial="8" uri="https://127.207.80.51:8181/rrdp/fd550315-14d5-4c83-841c-1cdd75c248bd/8/1217b9372145ed1b/delta.xml" hash="a15091386297c27c9698ca5537eb414d860a89f0fd9e150bce6cebcc8c8b792c"/>
  <delta serial="7" uri="https://127.207.80.51:8181/rrdp/fd550315-14d5-4c83-841c-1cdd75c248bd/7/7aaf7c85b89d7cea/delta.xml" hash="226cd185c251de2696d84ffbe65500a004b03c72d57768db8862fbf41183e6fc"/>
</notification>
# promtool test rules alerts_test.yml
# Each alert must be quiet at first, and then fire for the right target alone.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: a frozen publisher nears expiry, as two nodes see it, and is thawed after 2 hours
    interval: 1m
    input_series:
      - series: 'pubgit_publisher_manifest_expiry_timestamp_seconds{job="pubgit", instance="a", publisher="aspen"}'
        values: 32400x130
      - series: 'pubgit_publisher_manifest_expiry_timestamp_seconds{job="pubgit", instance="b", publisher="aspen"}'
        values: 32400x130
      - series: 'pubgit_publisher_frozen{job="pubgit", instance="a", publisher="aspen"}'
        values: 1x120 0x10
      - series: 'pubgit_publisher_frozen{job="pubgit", instance="b", publisher="aspen"}'
        values: 1x120 0x10
      - series: 'pubgit_publisher_manifest_expiry_timestamp_seconds{job="pubgit", instance="a", publisher="bay"}'
        values: 30000x130
      - series: 'pubgit_publisher_frozen{job="pubgit", instance="a", publisher="bay"}'
        values: 0x130
      - series: 'pubgit_publisher_manifest_expiry_timestamp_seconds{job="pubgit", instance="a", publisher="cedar"}'
        values: 90000x130
      - series: 'pubgit_publisher_frozen{job="pubgit", instance="a", publisher="cedar"}'
        values: 1x130
    alert_rule_test:
      - {alertname: PubgitFrozenPublisherExpiring, eval_time: 59m}
      - {alertname: PubgitFrozenPublisherExpiring, eval_time: 125m}
      - alertname: PubgitFrozenPublisherExpiring
        eval_time: 61m
        exp_alerts:
          - exp_labels: {job: pubgit, publisher: aspen, severity: critical}
            exp_annotations: {summary: "aspen is frozen, and cannot renew a manifest that expires within 8 hours."}

  - name: a manifest nears expiry, and a frozen publisher is left to its own alert
    interval: 1m
    input_series:
      - series: 'pubgit_publisher_manifest_expiry_timestamp_seconds{job="pubgit", instance="a", publisher="aspen"}'
        values: 16200x60
      - series: 'pubgit_publisher_frozen{job="pubgit", instance="a", publisher="aspen"}'
        values: 0x60
      - series: 'pubgit_publisher_manifest_expiry_timestamp_seconds{job="pubgit", instance="a", publisher="bay"}'
        values: 16200x60
      - series: 'pubgit_publisher_frozen{job="pubgit", instance="a", publisher="bay"}'
        values: 1x60
    alert_rule_test:
      - {alertname: PubgitManifestExpiring, eval_time: 40m}
      - alertname: PubgitManifestExpiring
        eval_time: 50m
        exp_alerts:
          - exp_labels: {job: pubgit, publisher: aspen, severity: warning}
            exp_annotations: {summary: "A manifest of aspen expires within 4 hours, or has expired."}

  - name: a restart is no outage
    interval: 1m
    input_series:
      - series: 'up{job="pubgit", instance="a"}'
        values: 1 1 0 1 1 0x10
    alert_rule_test:
      - {alertname: PubgitDown, eval_time: 2m}
      - {alertname: PubgitDown, eval_time: 3m}
      - alertname: PubgitDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: pubgit, instance: a, severity: critical}
            exp_annotations: {summary: "pubgit at a does not answer."}

  - name: some queries fail, and later all do; a CA's own mistakes do not count
    interval: 1m
    input_series:
      - series: 'pubgit_queries_total{job="pubgit", instance="a", outcome="success"}'
        values: 0+1x40 40x40
      - series: 'pubgit_queries_total{job="pubgit", instance="a", outcome="list"}'
        values: 0+1x80
      - series: 'pubgit_queries_total{job="pubgit", instance="a", outcome="bad_cms_signature"}'
        values: 0+1x80
      - series: 'pubgit_queries_total{job="pubgit", instance="a", outcome="other_error"}'
        values: 0x10 1+1x70
    alert_rule_test:
      - {alertname: PubgitQueriesFailing, eval_time: 10m}
      - alertname: PubgitQueriesFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: pubgit, instance: a, severity: warning}
            exp_annotations: {summary: "pubgit at a has failed queries."}
      - {alertname: PubgitNoQuerySucceeds, eval_time: 45m}
      - alertname: PubgitNoQuerySucceeds
        eval_time: 75m
        exp_alerts:
          - exp_labels: {job: pubgit, severity: critical}
            exp_annotations: {summary: "Every change sent to pubgit is failing."}

  - name: RRDP stalls
    interval: 1m
    input_series:
      - series: 'pubgit_rrdp_lag_seconds{job="pubgit", instance="a"}'
        values: 59x10 60+60x10
    alert_rule_test:
      - {alertname: PubgitRRDPBehind, eval_time: 12m}
      - alertname: PubgitRRDPBehind
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: pubgit, instance: a, severity: critical}
            exp_annotations: {summary: "A change has waited over 5 minutes for an RRDP serial at a."}

  - name: a hold is no stall, and runs out after half an hour
    interval: 1m
    input_series:
      - series: 'pubgit_rrdp_lag_seconds{job="pubgit", instance="a"}'
        values: 0x4 0+60x30 0x90
      - series: 'pubgit_rrdp_held{job="pubgit", instance="a"}'
        values: 0x4 1x29 0x90
      - series: 'pubgit_rrdp_hold_ran_out_timestamp_seconds{job="pubgit", instance="a"}'
        values: 0x34 2100x90
      - series: 'pubgit_rrdp_hold_lost{job="pubgit", instance="a", publisher="aspen", kind="payloads"}'
        values: _x5 12x29
      - series: 'pubgit_rrdp_hold_lost{job="pubgit", instance="a", publisher="bay", kind="payloads"}'
        values: _x5 40x29
    alert_rule_test:
      - {alertname: PubgitRRDPHeld, eval_time: 4m}
      - {alertname: PubgitRRDPHeld, eval_time: 36m}
      - {alertname: PubgitRRDPBehind, eval_time: 30m}
      - {alertname: PubgitRRDPBehind, eval_time: 36m}
      - {alertname: PubgitHoldRanOut, eval_time: 30m}
      - {alertname: PubgitHoldRanOut, eval_time: 100m}
      - alertname: PubgitRRDPHeld
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: pubgit, severity: critical}
            exp_annotations:
              summary: "pubgit is keeping new commits from validators."
              description: >-
                bay has lost 40 ROA payloads. aspen has lost 12 ROA payloads.
                "pubgit status" says more. To undo it: pubgit rollback --held. To let it out: pubgit rrdp release.
      - alertname: PubgitHoldRanOut
        eval_time: 36m
        exp_alerts:
          - exp_labels: {job: pubgit, severity: critical}
            exp_annotations: {summary: "A hold of pubgit has ended by itself, and what it held has gone out."}

  - name: rsync stalls on a, and b keeps no trees
    interval: 1m
    input_series:
      - series: 'pubgit_rrdp_serial{job="pubgit", instance="a"}'
        values: 1+1x60
      - series: 'pubgit_rsync_update_duration_seconds_count{job="pubgit", instance="a"}'
        values: 1+1x20 21x40
      - series: 'pubgit_rrdp_serial{job="pubgit", instance="b"}'
        values: 1+1x60
      - series: 'pubgit_rsync_update_duration_seconds_count{job="pubgit", instance="b"}'
        values: 0x60
    alert_rule_test:
      - {alertname: PubgitRsyncBehind, eval_time: 30m}
      - alertname: PubgitRsyncBehind
        eval_time: 50m
        exp_alerts:
          - exp_labels: {job: pubgit, instance: a, severity: warning}
            exp_annotations: {summary: "The rsync tree at a does not follow RRDP."}

  - name: validators get errors; a 404 is none of ours
    interval: 1m
    input_series:
      - series: 'pubgit_rrdp_requests_total{job="pubgit", instance="a", file="unknown", status="404"}'
        values: 0+9x40
      - series: 'pubgit_rrdp_requests_total{job="pubgit", instance="a", file="delta", status="503"}'
        values: 0x20 1+1x20
    alert_rule_test:
      - {alertname: PubgitRRDPErrors, eval_time: 20m}
      - alertname: PubgitRRDPErrors
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: pubgit, instance: a, severity: critical}
            exp_annotations: {summary: "Validators get errors from a."}

  - name: snapshots overtake deltas
    interval: 1m
    input_series:
      - series: 'pubgit_rrdp_requests_total{job="pubgit", instance="a", file="delta", status="200"}'
        values: 0+100x90
      - series: 'pubgit_rrdp_requests_total{job="pubgit", instance="a", file="snapshot", status="200"}'
        values: 0+10x40 900+500x49
    alert_rule_test:
      - {alertname: PubgitSnapshotStampede, eval_time: 40m}
      - alertname: PubgitSnapshotStampede
        eval_time: 80m
        exp_alerts:
          - exp_labels: {job: pubgit, severity: warning}
            exp_annotations: {summary: "Validators fetch more snapshots than deltas from pubgit."}

  - name: the disk fills
    interval: 1m
    input_series:
      - series: 'pubgit_disk_size_bytes{job="pubgit", instance="a"}'
        values: 1e11x60
      - series: 'pubgit_object_bytes{job="pubgit", instance="a"}'
        values: 5e8x60
      - series: 'pubgit_disk_free_bytes{job="pubgit", instance="a"}'
        values: 2e10x20 5e9x20 1e9x18
    alert_rule_test:
      - {alertname: PubgitDiskLow, eval_time: 20m}
      - alertname: PubgitDiskLow
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: pubgit, instance: a, severity: warning}
            exp_annotations: {summary: "Under 10% of the disk is free at a."}
      - {alertname: PubgitDiskFull, eval_time: 35m}
      - alertname: PubgitDiskFull
        eval_time: 50m
        exp_alerts:
          - exp_labels: {job: pubgit, instance: a, severity: critical}
            exp_annotations: {summary: "The disk at a has hardly room for another snapshot."}

  - name: a token that goes away, beside a standby that never had it
    interval: 1m
    input_series:
      - series: 'pubgit_bpki_key_available{job="pubgit", instance="a", key="5c1e"}'
        values: 1x29 0x40
      - series: 'pubgit_bpki_key_available{job="pubgit", instance="b", key="5c1e"}'
        values: 0x70
      # Four days are left after 50 minutes.
      - series: 'pubgit_bpki_reply_certificate_expiry_timestamp_seconds{job="pubgit", instance="a", key="5c1e"}'
        values: 348600x70
    alert_rule_test:
      - {alertname: PubgitBPKIKeyAway, eval_time: 40m}
      - alertname: PubgitBPKIKeyAway
        eval_time: 50m
        exp_alerts:
          - exp_labels: {job: pubgit, key: 5c1e, severity: warning}
            exp_annotations: {summary: "No node of pubgit can sign with the BPKI key 5c1e."}
      - {alertname: PubgitRepliesEnding, eval_time: 50m}
      - alertname: PubgitRepliesEnding
        eval_time: 60m
        exp_alerts:
          - exp_labels: {job: pubgit, instance: a, key: 5c1e, severity: critical}
            exp_annotations: {summary: "Within 4 days, or already, a cannot answer under the BPKI key 5c1e."}

  - name: a standby that lacks a key
    interval: 1m
    input_series:
      - series: 'pubgit_bpki_reply_certificate_expiry_timestamp_seconds{job="pubgit", instance="a", key="5c1e"}'
        values: 604800x10
      - series: 'pubgit_bpki_reply_certificate_expiry_timestamp_seconds{job="pubgit", instance="b", key="5c1e"}'
        values: 0x10
    alert_rule_test:
      - {alertname: PubgitRepliesEnding, eval_time: 2m}
      - alertname: PubgitRepliesEnding
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: pubgit, instance: b, key: 5c1e, severity: critical}
            exp_annotations: {summary: "Within 4 days, or already, b cannot answer under the BPKI key 5c1e."}

  - name: certificates near their end
    interval: 1m
    input_series:
      - series: 'pubgit_tls_certificate_expiry_timestamp_seconds{job="pubgit", instance="a"}'
        values: 606000x40
      - series: 'pubgit_bpki_certificate_expiry_timestamp_seconds{job="pubgit", instance="a"}'
        values: 15553200x40
      - series: 'pubgit_tls_files_refused{job="pubgit", instance="a"}'
        values: 0 1 0x18 1x20
    alert_rule_test:
      - {alertname: PubgitTLSCertificateExpiring, eval_time: 19m}
      - alertname: PubgitTLSCertificateExpiring
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: pubgit, instance: a, severity: warning}
            exp_annotations: {summary: "The TLS certificate at a expires within 7 days."}
      - {alertname: PubgitBPKICertificateExpiring, eval_time: 19m}
      - alertname: PubgitBPKICertificateExpiring
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: pubgit, severity: warning}
            exp_annotations: {summary: "The BPKI trust anchor of pubgit expires within 180 days."}
      - {alertname: PubgitTLSFilesRefused, eval_time: 1m}
      - {alertname: PubgitTLSFilesRefused, eval_time: 19m}
      - alertname: PubgitTLSFilesRefused
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: pubgit, instance: a, severity: warning}
            exp_annotations: {summary: "The TLS files at a are unusable, so a restart would fail."}

  - name: aspen falls silent, and only the writer hears bay
    interval: 1m
    input_series:
      - series: 'pubgit_publisher_last_contact_timestamp_seconds{job="pubgit", instance="a", publisher="aspen"}'
        values: -128400x50
      - series: 'pubgit_publisher_last_contact_timestamp_seconds{job="pubgit", instance="a", publisher="bay"}'
        values: -128400x50
      - series: 'pubgit_publisher_last_contact_timestamp_seconds{job="pubgit", instance="b", publisher="bay"}'
        values: 0+60x50
    alert_rule_test:
      - {alertname: PubgitPublisherSilent, eval_time: 20m}
      - alertname: PubgitPublisherSilent
        eval_time: 45m
        exp_alerts:
          - exp_labels: {job: pubgit, publisher: aspen, severity: warning}
            exp_annotations: {summary: "aspen has not been heard from for 36 hours."}

  - name: a bad publish
    interval: 1m
    input_series:
      - series: 'pubgit_flags_total{job="pubgit", instance="a", code="mass-withdrawal"}'
        values: 0x10 1x50
      - series: 'pubgit_flags_total{job="pubgit", instance="a", code="unlisted-file"}'
        values: 0+1x60
      - series: 'pubgit_publisher_flagged{job="pubgit", instance="a", publisher="aspen"}'
        values: 0x10 1x50
      - series: 'pubgit_publisher_flagged{job="pubgit", instance="a", publisher="bay"}'
        values: 0x60
    alert_rule_test:
      - {alertname: PubgitMassWithdrawal, eval_time: 10m}
      - {alertname: PubgitMassWithdrawal, eval_time: 50m}
      - alertname: PubgitMassWithdrawal
        eval_time: 12m
        exp_alerts:
          - exp_labels: {job: pubgit, severity: critical}
            exp_annotations: {summary: "Publishers of pubgit have withdrawn many objects or ROA payloads."}
      - {alertname: PubgitPublisherFlagged, eval_time: 10m}
      - alertname: PubgitPublisherFlagged
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: pubgit, publisher: aspen, severity: warning}
            exp_annotations: {summary: "A query of aspen looks like a bad publish."}

  - name: a loss across publishers is counted before any query is flagged, and is rolled back
    interval: 1m
    input_series:
      - series: 'pubgit_mass_withdrawals{job="pubgit", instance="a"}'
        values: 0x10 1x9 0x30
      - series: 'pubgit_flags_total{job="pubgit", instance="a", code="mass-withdrawal"}'
        values: 0x15 1x35
      - series: 'pubgit_publisher_flagged{job="pubgit", instance="a", publisher="aspen"}'
        values: 0x15 1x4 0x30
    alert_rule_test:
      - alertname: PubgitMassWithdrawal
        eval_time: 12m
        exp_alerts:
          - exp_labels: {job: pubgit, severity: critical}
            exp_annotations: {summary: "Publishers of pubgit have withdrawn many objects or ROA payloads."}
      - {alertname: PubgitMassWithdrawal, eval_time: 22m}

  - name: a publisher keeps failing
    interval: 1m
    input_series:
      - series: 'pubgit_publisher_failing{job="pubgit", instance="a", publisher="aspen"}'
        values: 0x10 1x50
      - series: 'pubgit_publisher_failing{job="pubgit", instance="replica", publisher="aspen"}'
        values: 0x60
      - series: 'pubgit_publisher_failing{job="pubgit", instance="a", publisher="bay"}'
        values: 0x20 1x5 0x35
    alert_rule_test:
      - {alertname: PubgitPublisherFailing, eval_time: 20m}
      - alertname: PubgitPublisherFailing
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: pubgit, publisher: aspen, severity: warning}
            exp_annotations: {summary: "The queries of aspen keep being refused."}

  - name: a burst of forgeries, and then a CA with a new key
    interval: 1m
    input_series:
      - series: 'pubgit_unverified_publishers{job="pubgit", instance="a"}'
        values: 1x30 0x20 1x60
    alert_rule_test:
      - {alertname: PubgitPublisherUnverified, eval_time: 30m}
      - alertname: PubgitPublisherUnverified
        eval_time: 105m
        exp_alerts:
          - exp_labels: {job: pubgit, severity: warning}
            exp_annotations: {summary: "A publisher of pubgit may have changed its key or its clock."}

  - name: a repository outgrows validators
    interval: 1m
    input_series:
      - series: 'pubgit_rrdp_snapshot_size_bytes{job="pubgit", instance="a"}'
        values: 500000000+100000000x15
      - series: 'pubgit_unfit_objects{job="pubgit", instance="a"}'
        values: 0x5 1x10
    alert_rule_test:
      - {alertname: PubgitUnfitObjects, eval_time: 2m}
      - alertname: PubgitUnfitObjects
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: pubgit, severity: warning}
            exp_annotations: {summary: "pubgit has objects over which validators may drop it."}
      - {alertname: PubgitSnapshotLarge, eval_time: 2m}
      - alertname: PubgitSnapshotLarge
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: pubgit, severity: warning}
            exp_annotations: {summary: "The snapshot of pubgit nears the 1 GB that FORT downloads."}
      - {alertname: PubgitSnapshotNearLimit, eval_time: 10m}
      - alertname: PubgitSnapshotNearLimit
        eval_time: 14m
        exp_alerts:
          - exp_labels: {job: pubgit, severity: critical}
            exp_annotations: {summary: "The snapshot of pubgit nears the 2 GiB that rpki-client downloads."}

  - name: a failover, and then the bucket is lost
    interval: 1m
    input_series:
      - series: 'pubgit_cluster_role{job="pubgit", instance="a", role="writer"}'
        values: 1x5 0x24
      - series: 'pubgit_cluster_role{job="pubgit", instance="b", role="writer"}'
        values: 0x6 1x12 0x10
      - series: 'pubgit_cluster_lag_seconds{job="pubgit", instance="a"}'
        values: 1x19 60+60x10
      - series: 'pubgit_cluster_repaired_packs_total{job="pubgit", instance="b"}'
        values: 0x19 1x10
    alert_rule_test:
      - {alertname: PubgitNoWriter, eval_time: 6m}
      - {alertname: PubgitNoWriter, eval_time: 15m}
      - alertname: PubgitNoWriter
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: pubgit, severity: critical}
            exp_annotations: {summary: "No node of pubgit holds the lease."}
      - {alertname: PubgitNodeBehind, eval_time: 19m}
      - alertname: PubgitNodeBehind
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: pubgit, instance: a, severity: warning}
            exp_annotations: {summary: "a cannot follow the bucket."}
      - {alertname: PubgitBucketDamaged, eval_time: 19m}
      - alertname: PubgitBucketDamaged
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: pubgit, instance: b, severity: warning}
            exp_annotations: {summary: "b has found packs lost or damaged in the bucket."}

  - name: a rotation of the signing key
    interval: 1m
    input_series:
      - series: 'pubgit_cluster_key_missing{job="pubgit", instance="a"}'
        values: 0 1 1 0 1x10
    alert_rule_test:
      - {alertname: PubgitSigningKeyMissing, eval_time: 8m}
      - alertname: PubgitSigningKeyMissing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: pubgit, instance: a, severity: warning}
            exp_annotations: {summary: "a has not followed a rotation of the signing key, and cannot take over."}

  - name: an observer
    interval: 1m
    input_series:
      - series: 'pubgit_observer_up{job="pubgit", instance="a"}'
        values: 1x4 0x3 1x4 0x20
      - series: 'pubgit_observer_last_flag_timestamp_seconds{job="pubgit", instance="a", code="delta-changed"}'
        values: 0x70
    alert_rule_test:
      - {alertname: PubgitObserverFailing, eval_time: 20m}
      - alertname: PubgitObserverFailing
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: pubgit, instance: a, severity: warning}
            exp_annotations: {summary: "a cannot poll the repository that it observes."}
      - alertname: PubgitSourceFlagged
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: pubgit, instance: a, code: delta-changed, severity: warning}
            exp_annotations: {summary: "The repository that a observes was flagged: delta-changed."}
      - {alertname: PubgitSourceFlagged, eval_time: 65m}

  - name: one node loses an object, and another mends an index as it starts
    interval: 1m
    input_series:
      - series: 'pubgit_damage_found_total{job="pubgit", instance="a", kind="object"}'
        values: 0x9 1x400
      - series: 'pubgit_damage_unmended{job="pubgit", instance="a", kind="object"}'
        values: 0x9 1x20 0x380
      - series: 'pubgit_damage_found_total{job="pubgit", instance="b", kind="index"}'
        values: _x20 1x390
      - series: 'process_start_time_seconds{job="pubgit", instance="b"}'
        values: _x20 1200x390
    alert_rule_test:
      - {alertname: PubgitDamageUnmended, eval_time: 13m}
      - {alertname: PubgitDamageUnmended, eval_time: 35m}
      - alertname: PubgitDamageUnmended
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: pubgit, instance: a, severity: critical}
            exp_annotations: {summary: "a has damage on disk that it cannot mend. Run pubgit repair."}
      - {alertname: PubgitDamageFound, eval_time: 9m}
      - {alertname: PubgitDamageFound, eval_time: 400m}
      - alertname: PubgitDamageFound
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: pubgit, instance: a, severity: warning}
            exp_annotations: {summary: "a has found damage on its disk."}
          - exp_labels: {job: pubgit, instance: b, severity: warning}
            exp_annotations: {summary: "b has found damage on its disk."}

  - name: a CDN falls behind, alters one answer, and then fails
    interval: 1m
    input_series:
      - series: 'pubgit_public_lag_seconds{job="pubgit", instance="a"}'
        values: 0+60x10 0x50
      - series: 'pubgit_public_differs{job="pubgit", instance="a"}'
        values: 0x19 1 0x40
      - series: 'pubgit_public_up{job="pubgit", instance="a"}'
        values: 1x39 0x20
    alert_rule_test:
      - {alertname: PubgitPublicBehind, eval_time: 6m}
      - alertname: PubgitPublicBehind
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: pubgit, instance: a, severity: warning}
            exp_annotations: {summary: "The public URL of a is over 5 minutes behind."}
      - {alertname: PubgitPublicDiffers, eval_time: 19m}
      - alertname: PubgitPublicDiffers
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: pubgit, instance: a, severity: critical}
            exp_annotations: {summary: "The public URL of a has served what the journal does not record."}
      - {alertname: PubgitPublicDiffers, eval_time: 40m}
      - {alertname: PubgitPublicFailing, eval_time: 45m}
      - alertname: PubgitPublicFailing
        eval_time: 55m
        exp_alerts:
          - exp_labels: {job: pubgit, instance: a, severity: critical}
            exp_annotations: {summary: "a cannot fetch a serial of its own from its public URL."}

  - name: the one witness is away from the tenth minute to the sixtieth
    interval: 1m
    input_series:
      - series: 'pubgit_witness_up{job="pubgit", instance="a", witness="w1"}'
        values: 1x9 0x49 1x20
      - series: 'pubgit_witness_quorum_timestamp_seconds{job="pubgit", instance="a"}'
        values: 0+60x9 540x49 3600+60x20
    alert_rule_test:
      - {alertname: PubgitWitnessFailing, eval_time: 20m}
      - {alertname: PubgitWitnessFailing, eval_time: 65m}
      - alertname: PubgitWitnessFailing
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: pubgit, instance: a, witness: w1, severity: warning}
            exp_annotations: {summary: "The witness w1 does not cosign for a."}
      - {alertname: PubgitNotWitnessed, eval_time: 35m}
      - {alertname: PubgitNotWitnessed, eval_time: 65m}
      - alertname: PubgitNotWitnessed
        eval_time: 45m
        exp_alerts:
          - exp_labels: {job: pubgit, instance: a, severity: critical}
            exp_annotations: {summary: "No quorum of witnesses cosigns for a."}

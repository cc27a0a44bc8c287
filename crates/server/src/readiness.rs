//! Keeps the health checks true.

use tokio::sync::watch;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

/// Each name that can be asked about, and whether it needs the store. The empty one is the whole server.
const SERVICES: [(&str, bool); 5] = [
    ("", true),
    ("lossfold.v1.RiskService", false),
    ("lossfold.v1.TableService", false),
    ("lossfold.v1.BookService", true),
    ("lossfold.v1.JobService", true),
];

pub async fn report(health: &HealthReporter, open: bool, store_works: bool) {
    for (name, needs_store) in SERVICES {
        let serving = open && (store_works || !needs_store);
        health
            .set_service_status(
                name,
                if serving { ServingStatus::Serving } else { ServingStatus::NotServing },
            )
            .await;
    }
    health.set_service_status("live", ServingStatus::Serving).await;
    metrics::gauge!("lossfold_ready").set(u8::from(open && store_works));
}

/// Reports each change from what was last reported of the store. It never ends.
pub async fn follow(health: &HealthReporter, mut store: watch::Receiver<bool>, mut works: bool) {
    while store.wait_for(|&now| now != works).await.is_ok() {
        works = !works;
        report(health, true, works).await;
    }
    std::future::pending().await
}

//! The gRPC services. Each RPC only unwraps its request and wraps its response.

use lossfold_api::v1::book_service_server::BookService;
use lossfold_api::v1::job_service_server::JobService;
use lossfold_api::v1::job_spec::Work;
use lossfold_api::v1::live_book_service_server::LiveBookService;
use lossfold_api::v1::risk_service_server::RiskService;
use lossfold_api::v1::table_service_server::TableService;
use lossfold_api::v1::*;
use lossfold_service::{Call, Responses, Service, status};
use std::sync::Arc;
use tokio_stream::StreamExt;
use tonic::{Request, Response, Status, Streaming};

#[derive(Clone)]
pub struct Rpc(pub Arc<Service>);

type Reply<T> = Result<Response<T>, Status>;

fn open<T>(mut request: Request<T>) -> Result<(Call, T), Status> {
    let call = request
        .extensions_mut()
        .remove()
        .ok_or_else(|| Status::unauthenticated("the call was not admitted"))?;
    Ok((call, request.into_inner()))
}

fn each<T: 'static, U>(
    items: Responses<T>,
    wrap: impl Fn(Option<T>) -> U + Send + 'static,
) -> Reply<Responses<U>> {
    Ok(Response::new(Box::pin(items.map(move |item| Ok(wrap(Some(item?)))))))
}

#[tonic::async_trait]
impl RiskService for Rpc {
    type ComputeLossDistributionStream = Responses<ComputeLossDistributionResponse>;
    type ComputeSensitivitiesStream = Responses<ComputeSensitivitiesResponse>;
    type CalibrateStream = Responses<CalibrateResponse>;
    type ComputeAggregateStream = Responses<ComputeAggregateResponse>;
    type ComputeCountsProbabilityStream = Responses<ComputeCountsProbabilityResponse>;
    type SampleCountsStream = Responses<SampleCountsResponse>;
    type FitCountsStream = Responses<FitCountsResponse>;
    type ComputeDefaultRiskChargeStream = Responses<ComputeDefaultRiskChargeResponse>;
    type ExplainChangeStream = Responses<ExplainChangeResponse>;
    type ComputeCapitalStream = Responses<ComputeCapitalResponse>;
    type OptimiseSizesStream = Responses<OptimiseSizesResponse>;
    type PriceTranchesStream = Responses<PriceTranchesResponse>;
    type EstimateFactorsStream = Responses<EstimateFactorsResponse>;

    async fn estimate_factors(
        &self,
        request: Request<EstimateFactorsRequest>,
    ) -> Reply<Self::EstimateFactorsStream> {
        let (call, request) = open(request)?;
        each(self.0.compute.answer(&call, Work::Factors(request)).await?, |event| EstimateFactorsResponse {
            event,
        })
    }

    async fn compute_capital(
        &self,
        request: Request<ComputeCapitalRequest>,
    ) -> Reply<Self::ComputeCapitalStream> {
        let (call, request) = open(request)?;
        each(self.0.compute.answer(&call, Work::Capital(request)).await?, |event| ComputeCapitalResponse {
            event,
        })
    }

    async fn optimise_sizes(
        &self,
        request: Request<OptimiseSizesRequest>,
    ) -> Reply<Self::OptimiseSizesStream> {
        let (call, request) = open(request)?;
        each(self.0.compute.answer(&call, Work::Optimum(request)).await?, |event| OptimiseSizesResponse {
            event,
        })
    }

    async fn price_tranches(
        &self,
        request: Request<PriceTranchesRequest>,
    ) -> Reply<Self::PriceTranchesStream> {
        let (call, request) = open(request)?;
        each(self.0.compute.answer(&call, Work::Tranches(request)).await?, |event| PriceTranchesResponse {
            event,
        })
    }

    async fn check_trades(&self, request: Request<CheckTradesRequest>) -> Reply<CheckTradesResponse> {
        let (call, CheckTradesRequest { query, priority }) = open(request)?;
        if query.as_ref().is_some_and(|query| query.what_if.is_none() || query.pmf) {
            let problem = "a check has trades and no pmf; give what_if, or call ComputeDefaultRiskCharge";
            return Err(status::bad_field("query.what_if", problem));
        }
        let events = self
            .0
            .compute
            .answer(&call, Work::Drc(ComputeDefaultRiskChargeRequest { query, priority }))
            .await?;
        Ok(CheckTradesResponse { result: lossfold_service::gather(events, &call).await?.drc }.into())
    }

    async fn get_rule_set(&self, request: Request<GetRuleSetRequest>) -> Reply<GetRuleSetResponse> {
        lossfold_service::rule_set(&open(request)?.1.name).map(Response::new)
    }

    async fn compute_loss_distribution(
        &self,
        request: Request<ComputeLossDistributionRequest>,
    ) -> Reply<Self::ComputeLossDistributionStream> {
        let (call, request) = open(request)?;
        each(self.0.compute.answer(&call, Work::LossDistribution(request)).await?, |event| {
            ComputeLossDistributionResponse { event }
        })
    }

    async fn compute_default_risk_charge(
        &self,
        request: Request<ComputeDefaultRiskChargeRequest>,
    ) -> Reply<Self::ComputeDefaultRiskChargeStream> {
        let (call, request) = open(request)?;
        each(self.0.compute.answer(&call, Work::Drc(request)).await?, |event| {
            ComputeDefaultRiskChargeResponse { event }
        })
    }

    async fn explain_change(
        &self,
        request: Request<ExplainChangeRequest>,
    ) -> Reply<Self::ExplainChangeStream> {
        let (call, request) = open(request)?;
        each(self.0.compute.answer(&call, Work::Explanation(request)).await?, |event| ExplainChangeResponse {
            event,
        })
    }

    async fn compute_sensitivities(
        &self,
        request: Request<ComputeSensitivitiesRequest>,
    ) -> Reply<Self::ComputeSensitivitiesStream> {
        let (call, request) = open(request)?;
        each(self.0.compute.answer(&call, Work::Sensitivities(request)).await?, |event| {
            ComputeSensitivitiesResponse { event }
        })
    }

    async fn calibrate(&self, request: Request<CalibrateRequest>) -> Reply<Self::CalibrateStream> {
        let (call, request) = open(request)?;
        each(self.0.compute.answer(&call, Work::Calibration(request)).await?, |event| CalibrateResponse {
            event,
        })
    }

    async fn compute_aggregate(
        &self,
        request: Request<ComputeAggregateRequest>,
    ) -> Reply<Self::ComputeAggregateStream> {
        let (call, request) = open(request)?;
        each(self.0.compute.answer(&call, Work::Aggregate(request)).await?, |event| {
            ComputeAggregateResponse { event }
        })
    }

    async fn compute_counts_probability(
        &self,
        request: Request<ComputeCountsProbabilityRequest>,
    ) -> Reply<Self::ComputeCountsProbabilityStream> {
        let (call, request) = open(request)?;
        each(self.0.compute.answer(&call, Work::CountsProbability(request)).await?, |event| {
            ComputeCountsProbabilityResponse { event }
        })
    }

    async fn sample_counts(&self, request: Request<SampleCountsRequest>) -> Reply<Self::SampleCountsStream> {
        let (call, request) = open(request)?;
        each(self.0.compute.answer(&call, Work::CountsSample(request)).await?, |event| SampleCountsResponse {
            event,
        })
    }

    async fn fit_counts(&self, request: Request<FitCountsRequest>) -> Reply<Self::FitCountsStream> {
        let (call, request) = open(request)?;
        each(self.0.compute.answer(&call, Work::CountsFit(request)).await?, |event| FitCountsResponse {
            event,
        })
    }
}

#[tonic::async_trait]
impl BookService for Rpc {
    type DownloadBookStream = Responses<DownloadBookResponse>;

    async fn upload_book(&self, request: Request<Streaming<UploadBookRequest>>) -> Reply<UploadBookResponse> {
        let (call, parts) = open(request)?;
        Ok(UploadBookResponse { book: Some(self.0.books.upload(&call, parts).await?) }.into())
    }

    async fn store_book(&self, request: Request<StoreBookRequest>) -> Reply<StoreBookResponse> {
        let (call, request) = open(request)?;
        let parts = tokio_stream::iter(lossfold_service::parts_of_book(request)).map(Ok);
        Ok(StoreBookResponse { book: Some(self.0.books.upload(&call, parts).await?) }.into())
    }

    async fn get_book(&self, request: Request<GetBookRequest>) -> Reply<GetBookResponse> {
        let (call, GetBookRequest { id }) = open(request)?;
        Ok(GetBookResponse { book: Some(self.0.books.get(&call, &id).await?) }.into())
    }

    async fn download_book(&self, request: Request<DownloadBookRequest>) -> Reply<Self::DownloadBookStream> {
        let (call, DownloadBookRequest { id }) = open(request)?;
        each(self.0.books.download(&call, &id).await?, |rows| DownloadBookResponse { rows })
    }

    async fn list_books(&self, request: Request<ListBooksRequest>) -> Reply<ListBooksResponse> {
        let (call, request) = open(request)?;
        Ok(self.0.books.list(&call, request).await?.into())
    }

    async fn delete_book(&self, request: Request<DeleteBookRequest>) -> Reply<DeleteBookResponse> {
        let (call, DeleteBookRequest { id }) = open(request)?;
        self.0.books.delete(&call, &id).await.map(|()| DeleteBookResponse {}.into())
    }
}

#[tonic::async_trait]
impl JobService for Rpc {
    type WatchJobStream = Responses<WatchJobResponse>;

    async fn submit_jobs(&self, request: Request<SubmitJobsRequest>) -> Reply<SubmitJobsResponse> {
        let (call, SubmitJobsRequest { jobs }) = open(request)?;
        Ok(SubmitJobsResponse { submissions: self.0.jobs.submit(&call, jobs).await? }.into())
    }

    async fn get_job(&self, request: Request<GetJobRequest>) -> Reply<GetJobResponse> {
        let (call, GetJobRequest { id }) = open(request)?;
        Ok(GetJobResponse { job: Some(self.0.jobs.get(&call, &id).await?) }.into())
    }

    async fn watch_job(&self, request: Request<WatchJobRequest>) -> Reply<Self::WatchJobStream> {
        let (call, request) = open(request)?;
        Ok(self.0.jobs.watch(&call, request).await?.into())
    }

    async fn list_jobs(&self, request: Request<ListJobsRequest>) -> Reply<ListJobsResponse> {
        let (call, request) = open(request)?;
        Ok(self.0.jobs.list(&call, request).await?.into())
    }

    async fn cancel_job(&self, request: Request<CancelJobRequest>) -> Reply<CancelJobResponse> {
        let (call, CancelJobRequest { id }) = open(request)?;
        Ok(CancelJobResponse { job: Some(self.0.jobs.cancel(&call, &id).await?) }.into())
    }
}

#[tonic::async_trait]
impl TableService for Rpc {
    type ReadTablesStream = Responses<ReadTablesResponse>;

    async fn read_tables(
        &self,
        request: Request<Streaming<ReadTablesRequest>>,
    ) -> Reply<Self::ReadTablesStream> {
        let (call, parts) = open(request)?;
        Ok(self.0.tables.read(&call, parts).await?.into())
    }
}

#[tonic::async_trait]
impl LiveBookService for Rpc {
    type DownloadLiveBookStream = Responses<DownloadLiveBookResponse>;

    async fn upload_live_book(
        &self,
        request: Request<Streaming<UploadLiveBookRequest>>,
    ) -> Reply<UploadLiveBookResponse> {
        let (call, parts) = open(request)?;
        Ok(UploadLiveBookResponse { book: Some(self.0.live_books.upload(&call, parts).await?) }.into())
    }

    async fn store_live_book(&self, request: Request<StoreLiveBookRequest>) -> Reply<StoreLiveBookResponse> {
        let (call, request) = open(request)?;
        let parts = tokio_stream::iter(lossfold_service::parts_of_live_book(request)).map(Ok);
        Ok(StoreLiveBookResponse { book: Some(self.0.live_books.upload(&call, parts).await?) }.into())
    }

    async fn apply_fill(&self, request: Request<ApplyFillRequest>) -> Reply<ApplyFillResponse> {
        let (call, request) = open(request)?;
        Ok(self.0.live_books.apply(&call, request).await?.into())
    }

    async fn get_live_book(&self, request: Request<GetLiveBookRequest>) -> Reply<GetLiveBookResponse> {
        let (call, GetLiveBookRequest { book }) = open(request)?;
        Ok(GetLiveBookResponse { book: Some(self.0.live_books.get(&call, book.unwrap_or_default()).await?) }
            .into())
    }

    async fn download_live_book(
        &self,
        request: Request<DownloadLiveBookRequest>,
    ) -> Reply<Self::DownloadLiveBookStream> {
        let (call, DownloadLiveBookRequest { book }) = open(request)?;
        Ok(self.0.live_books.download(&call, book.unwrap_or_default()).await?.into())
    }

    async fn list_live_books(&self, request: Request<ListLiveBooksRequest>) -> Reply<ListLiveBooksResponse> {
        Ok(ListLiveBooksResponse { books: self.0.live_books.list(&open(request)?.0).await? }.into())
    }

    async fn share_live_book(&self, request: Request<ShareLiveBookRequest>) -> Reply<ShareLiveBookResponse> {
        let (call, request) = open(request)?;
        self.0.live_books.share(&call, request).await.map(|()| ShareLiveBookResponse {}.into())
    }

    async fn delete_live_book(
        &self,
        request: Request<DeleteLiveBookRequest>,
    ) -> Reply<DeleteLiveBookResponse> {
        let (call, DeleteLiveBookRequest { name }) = open(request)?;
        self.0.live_books.delete(&call, name).await.map(|()| DeleteLiveBookResponse {}.into())
    }
}
